"""Policies that compute their controls from the task itself."""
