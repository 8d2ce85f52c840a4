"""The simulations. Nothing here draws or judges."""
