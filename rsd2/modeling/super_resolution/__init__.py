"""Super-resolution networks and their losses."""
