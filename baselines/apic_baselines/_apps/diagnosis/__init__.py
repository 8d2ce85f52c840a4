"""`diagnose`: when and where a policy loses cost, and whether its critic is right."""
