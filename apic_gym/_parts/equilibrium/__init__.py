"""Boltzmann's distribution as a start: finding its wells, and drawing from all of them."""
