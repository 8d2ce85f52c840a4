"""The applications behind the `apic` commands, built on the solver, controllers and agents."""
