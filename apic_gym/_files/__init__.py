"""Reading and writing task files, which describe a task in TOML."""
