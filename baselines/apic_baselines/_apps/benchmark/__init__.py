"""`apic benchmark`: score agents on several tasks and seeds, relative to the optimal cost."""
