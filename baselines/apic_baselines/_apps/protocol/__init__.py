"""The expert's protocol for a task: its positions and controls over time."""
