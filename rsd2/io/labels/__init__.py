"""From label files to `structures.labels`. Each format is one file in `formats/`."""
