"""From an image's name to its pixels, and to its place on the ground."""
