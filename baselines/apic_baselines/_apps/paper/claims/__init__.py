"""The paper's claims. Each `judge_` function tests one on an experiment and returns a `Claim`."""
