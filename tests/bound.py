"""The solver without its exact optimum, for the tests that concern only the lower bound F."""

import functools

from apic_baselines import optimal_cost

lower_bound = functools.partial(optimal_cost, exact=False)
