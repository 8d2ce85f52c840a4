"""The methods for the optimum. Each lists its `NEEDS`, and `choice` tries them in turn."""
