"""The backward recursion for F on a grid, for tasks of up to three coordinates."""
