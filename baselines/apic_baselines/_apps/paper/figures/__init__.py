"""The figures, each drawn from an experiment."""
