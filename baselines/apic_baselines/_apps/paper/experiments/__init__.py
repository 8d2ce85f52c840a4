"""The simulations behind the paper's figures. Plotting is in `figures`, and testing in `claims`."""
