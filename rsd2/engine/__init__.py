"""Training: one trainer for every project."""
