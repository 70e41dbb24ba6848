"""Whole models: a list of dicts in; losses or results out."""
