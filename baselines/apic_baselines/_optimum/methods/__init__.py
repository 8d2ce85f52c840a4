"""The methods for the optimum, with one file or folder for each.

A method has a list of `NEEDS`, a function `solve` and a class of settings. `choice.py` tries the
methods in turn.
"""
