"""Files in and out: rasters, labels, writers and model files. Nothing here knows of training or of a model's layers."""
