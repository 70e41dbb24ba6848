"""Limits on input, above what real data needs. docs/data.md lists them for users."""

LABEL_FILE_BYTES = 2**30  # COCO's own training labels take 0.45 GB
NESTING = 64  # levels of JSON, XML or YAML
BANDS = 1024
SCENE_PIXELS = 10**12  # formats that are read by window
STREAM_PIXELS = 2**31  # JPEG, PNG and the like, which decode from the top
DECODED_VALUES = 2**30  # pixels x bands in one read, or in one block of a file
