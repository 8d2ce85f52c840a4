"""Running policies on tasks, and scoring the results."""
