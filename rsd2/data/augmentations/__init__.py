"""Changes to an image's pixels, for training and for the occlusion benchmark."""
