"""Results as files: tables in pixels, layers on the map, and enlarged scenes. The suffix picks the format."""
