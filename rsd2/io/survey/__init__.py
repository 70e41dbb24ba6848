"""A survey's GeoPackage: its layers, its notes and the imagery that it names. docs/review.md gives the format."""
