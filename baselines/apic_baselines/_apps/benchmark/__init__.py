"""Agents × tasks × seeds, each scored by its distance from the optimum."""
