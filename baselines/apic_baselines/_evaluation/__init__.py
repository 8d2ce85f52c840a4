"""Playing policies and scoring them."""
