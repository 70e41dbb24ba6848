"""Networks and losses. Importing this package adds them to Detectron2's registries."""

from rsd2.modeling import backbone, roi_heads
from rsd2.modeling.meta_arch import fusion

__all__ = ["backbone", "fusion", "roi_heads"]
