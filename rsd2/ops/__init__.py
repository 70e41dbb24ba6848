"""Native operators, with plain-PyTorch references for devices that have no kernels. They need no Detectron2."""

from rsd2.ops.nms import soft_nms
from rsd2.ops.stencil import consistency_loss, laplacian

__all__ = ["consistency_loss", "laplacian", "soft_nms"]
