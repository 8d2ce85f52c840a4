"""Reference implementations of the paper's equations, with one short function for each.

The optimised code elsewhere is tested against these functions. Equation numbers are those of Sinha,
Krishnan and Mahadevan, arXiv:2311.17039.
"""
