"""The applications: what the commands do, on top of the mathematics."""
