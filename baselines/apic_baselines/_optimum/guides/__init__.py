"""Guides: differentiable feedback laws u(k, x) under which paths are sampled."""
