"""Guided sampling: a mixture of proposals, what its weights say, and how to grow it."""
