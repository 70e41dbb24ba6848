"""Fit a config to a user's data and time, and train with it: `rsd2 train`, and the lists of experiments."""
