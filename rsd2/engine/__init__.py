"""Whole jobs: training, with one trainer for every project, and scoring a model or a file against a folder.

The loop, its hooks, stages and solver are here, as is the fitting of a config to a user's data and time.
"""
