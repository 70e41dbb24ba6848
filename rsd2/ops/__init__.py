"""Native operators, with plain-PyTorch references for devices that have no kernels. They need no Detectron2."""

from rsd2.ops.nms import rotated_soft_nms, soft_nms
from rsd2.ops.rotated import rotated_iou
from rsd2.ops.stencil import consistency_loss, laplacian

__all__ = ["consistency_loss", "laplacian", "rotated_iou", "rotated_soft_nms", "soft_nms"]
