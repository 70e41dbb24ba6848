"""Detections as files, in pixels or on the map."""
