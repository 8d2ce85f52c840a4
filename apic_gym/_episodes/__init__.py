"""Episodes, as pure JAX functions (`pure`) and as a stateful batch (`batch`). Both use `rules`."""
