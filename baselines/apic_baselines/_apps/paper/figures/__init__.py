"""Draw the paper's figures from the results of the experiments."""
