"""Schrödinger bridges: the terminal cost under which optimal paths end in a given distribution."""
