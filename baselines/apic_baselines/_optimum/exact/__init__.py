"""The exact optimum: the least expected cost of any policy in the env, from every state."""
