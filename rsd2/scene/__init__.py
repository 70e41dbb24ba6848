"""Predict on images of any size: find the inputs, run their tiles, resume, and spread the work over Ray."""
