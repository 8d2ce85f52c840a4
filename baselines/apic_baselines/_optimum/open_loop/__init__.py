"""Open-loop protocols: rough plans for any solver to begin with, and the best one for a task."""
