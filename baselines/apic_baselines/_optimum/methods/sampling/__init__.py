"""Importance sampling under learned guides and searched routes, for any task with noise."""
