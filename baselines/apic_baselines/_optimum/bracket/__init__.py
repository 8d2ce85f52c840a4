"""Bounding the optimum of any task: a learned policy from above, and its dual from below."""
