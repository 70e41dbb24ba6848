"""Limits on input, above what real data needs. docs/data.md and docs/imagery.md list them for users."""

LABEL_FILE_BYTES = 2**30  # COCO's own training labels take 0.45 GB
BANDS = 1024
SCENE_PIXELS = 10**12  # formats that are read by window
STREAM_PIXELS = 2**31  # JPEG, PNG and the like, which decode from the top
DECODED_VALUES = 2**30  # pixels x bands in one read, or in one block of a file

ARCHIVE_BYTES = 2**38  # unpacked, with the archives within it
ARCHIVE_RATIO = 200  # unpacked over packed; imagery stays under 10, and text under 50
ARCHIVE_FREE_BYTES = 2**28  # so much may be unpacked at any ratio, since a blank image packs to nothing
ARCHIVE_FILES = 500_000
ARCHIVE_NESTING = 3  # an archive within an archive within an archive
VRT_BYTES = 2**28
VRT_NESTING = 8  # a VRT of VRTs, or a sidecar's sidecars
