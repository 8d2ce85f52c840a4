"""Input and output: readers of text, grids and XYZ files, atomic writes, and progress bars."""
