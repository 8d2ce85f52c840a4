"""Potentials and costs that add."""
