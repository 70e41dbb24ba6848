"""Prediction on image files of any size."""
