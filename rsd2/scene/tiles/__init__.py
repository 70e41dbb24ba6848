"""Cut one scene into overlapping tiles, read them, and merge their detections."""
