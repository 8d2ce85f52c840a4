"""The built-in learners, with one module for each. `registry.py` lists them.

A module is named for its learner, and defines `learn(training)`, which returns the trained agent.
"""
