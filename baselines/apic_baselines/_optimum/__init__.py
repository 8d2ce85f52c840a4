"""The least cost that any policy can have, and the guide that nearly attains it."""
