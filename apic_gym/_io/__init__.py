"""Reading text and grids as people save them, and writing files whole."""
