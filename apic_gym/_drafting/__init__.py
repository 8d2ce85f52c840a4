"""Draft a task file from a landscape that is given as a grid of heights, for `apic new`."""
