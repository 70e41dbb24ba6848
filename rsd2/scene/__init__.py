"""Prediction on images of any size: inputs, tiles and sheets, merging, resuming, runtimes and Ray."""
