"""Episodes, as pure functions and as a batch with state. Both take the step of `rules`."""
