"""`apic new`: generate a task file from a landscape that is given as a grid of heights."""
