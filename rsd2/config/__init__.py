"""Configs: the keys, loading, the differences between Detectron2's versions, and migrations of stored files."""
