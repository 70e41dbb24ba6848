"""Networks and losses. Importing this package adds them to Detectron2's registries."""

from rsd2.modeling import backbone, deformable, roi_heads, vgg
from rsd2.modeling.detector.model import CoarseToFineDetector
from rsd2.modeling.meta_arch import fusion, recnn, rescaled_rcnn, s2net, ssd
from rsd2.modeling.meta_arch.super_resolution import SuperResolutionDetector

__all__ = [
    "CoarseToFineDetector",
    "SuperResolutionDetector",
    "backbone",
    "deformable",
    "fusion",
    "recnn",
    "rescaled_rcnn",
    "roi_heads",
    "s2net",
    "ssd",
    "vgg",
]
