"""What a model learns for each pixel: masks and saliency."""
