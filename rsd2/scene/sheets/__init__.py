"""Treat many images as one mosaic: tell dates apart, read across edges, and merge their detections."""
