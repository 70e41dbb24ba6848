"""The overlap of rotated boxes."""

import torch

from rsd2.errors import Rsd2Error
from rsd2.ops import native, reference
from rsd2.ops.checks import compute_type, require_finite


def rotated_iou(first: torch.Tensor, second: torch.Tensor, *, paired: bool = False) -> torch.Tensor:
    """Intersection over union, from 0 to 1. It has no gradient.

    Args:
        first: (N, 5) as in Detectron2's `RotatedBoxes`: the centre's x and y, the width, the height, and degrees
            counter-clockwise as seen in the image. A box with no area overlaps nothing.
        second: (M, 5), likewise.
        paired: compare row by row, for a result (N,). Otherwise each with each, for a result (N, M).
    """
    dtype = compute_type(first=first, second=second)
    _check(first, second, paired)
    return torch.ops.rsd2.rotated_iou(first.detach().to(dtype), second.detach().to(dtype), paired)


def _check(first: torch.Tensor, second: torch.Tensor, paired: bool) -> None:
    if not first.shape[1:] == second.shape[1:] == (5,) or (paired and len(first) != len(second)):
        wanted = f"(N, 5) and ({'N' if paired else 'M'}, 5)"
        raise Rsd2Error(f"rotated boxes must be {wanted}, but are {tuple(first.shape)} and {tuple(second.shape)}")


def _new_result(first: torch.Tensor, second: torch.Tensor, paired: bool) -> torch.Tensor:
    return first.new_empty(first.shape[:1] if paired else (first.shape[0], second.shape[0]))


@torch.library.custom_op("rsd2::rotated_iou", mutates_args=())
def _rotated_iou(first: torch.Tensor, second: torch.Tensor, paired: bool) -> torch.Tensor:
    _check(first, second, paired)
    if not (len(first) and len(second)):
        return _new_result(first, second, paired)
    require_finite(first=first, second=second)
    ours, theirs = native.beside_kernels(first, second)
    if not native.use_kernels(ours.device.type):
        return reference.rotated_iou(first.cpu() if paired else first.cpu()[:, None], second.cpu()).to(first)
    dtype = compute_type(first=first, second=second)
    ours, theirs = (boxes.to(dtype).contiguous() for boxes in (ours, theirs))
    result = _new_result(ours, theirs, paired)
    boxes = ours.data_ptr(), len(ours), theirs.data_ptr(), len(theirs)
    native.call("rotated_iou", ours, *boxes, paired, result.data_ptr())
    return result.to(first)


_rotated_iou.register_fake(_new_result)
