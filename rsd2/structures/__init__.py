"""The records that all parts share: labels, detections, and the geometry of their shapes. No file is touched here."""
