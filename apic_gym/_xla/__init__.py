"""Every workaround for JAX and its compiler. The rest of the code is about the problem."""
