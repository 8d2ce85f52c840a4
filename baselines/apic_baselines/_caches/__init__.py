"""The user's cache folder, and the compiled code that the commands keep in it."""
