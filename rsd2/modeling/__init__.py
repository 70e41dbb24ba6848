"""Networks and losses. Importing this package adds them to Detectron2's registries."""

from rsd2.modeling import backbone, roi_heads, vgg
from rsd2.modeling.meta_arch import fusion, ssd
from rsd2.modeling.meta_arch.super_resolution import SuperResolutionDetector

__all__ = ["SuperResolutionDetector", "backbone", "fusion", "roi_heads", "ssd", "vgg"]
