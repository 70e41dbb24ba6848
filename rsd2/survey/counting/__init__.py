"""Counts with intervals: a random sample of plots, the estimate from it, zones, and the report."""
