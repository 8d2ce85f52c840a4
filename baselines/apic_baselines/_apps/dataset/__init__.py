"""`apic dataset`: record the episodes of any policies as a Minari dataset for offline RL."""
