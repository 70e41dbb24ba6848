"""Deformable convolution and RoIAlign as weighted sums of whole pixels.

torchvision's CPU kernels visit one channel at a time, on one thread. An embedding bag takes all of a pixel's channels
at once, and has both gradients.
"""

import torch
from torch.nn import functional as F


def deform_conv(
    x: torch.Tensor,
    offsets: torch.Tensor,
    weight: torch.Tensor,
    stride: int,
    corner: tuple[int, int],
    dilation: int = 1,
) -> torch.Tensor:
    """As torchvision's `deform_conv2d`, with one group of offsets.

    Args:
        x: (B, C, H, W).
        offsets: (B, 2 k², H', W'): y then x for each tap, in pixels.
        weight: (O, C / groups, k, k).
        corner: the padding above and to the left.
    """
    batch, _, height, width = offsets.shape
    size = weight.shape[2]
    groups = x.shape[1] // weight.shape[1]
    taps, rows, columns = (torch.arange(count, device=x.device) for count in (size, height, width))
    shifts = offsets.permute(0, 2, 3, 1).unflatten(3, (size, size, 2))
    ys = shifts[..., 0] + (rows.view(-1, 1, 1, 1) * stride + taps.view(-1, 1) * dilation - corner[0])
    xs = shifts[..., 1] + (columns.view(-1, 1, 1) * stride + taps * dilation - corner[1])
    images = torch.arange(batch, device=x.device).view(-1, 1, 1, 1, 1)
    sampled = _sum_samples(x, images, ys, xs, 1).view(-1, size**2, x.shape[1])
    if groups == 1:
        result = F.linear(sampled.flatten(1), weight.permute(0, 2, 3, 1).flatten(1))
    elif weight.shape[:2] == (groups, 1):
        result = (sampled * weight.flatten(1).T.to(x.dtype).contiguous()).sum(dim=1)
    else:
        result = torch.einsum(
            "ntgc,goct->ngo", sampled.unflatten(2, (groups, -1)), weight.flatten(2).unflatten(0, (groups, -1))
        )
    return result.reshape(batch, height, width, -1).permute(0, 3, 1, 2)


def roi_align(x: torch.Tensor, rois: torch.Tensor, size: int, scale: float, samples: int) -> torch.Tensor:
    """As torchvision's, aligned, with `samples`² points a bin. `rois` (N, 5) are image, x1, y1, x2, y2."""
    steps = ((torch.arange(size * samples, device=x.device) + 0.5) / (size * samples)).view(size, samples)
    x1, y1, x2, y2 = (rois[:, 1:] * scale - 0.5).T[..., None, None]

    def positions(low: torch.Tensor, high: torch.Tensor, length: int) -> torch.Tensor:
        """Within a pixel of the map, a point takes the border's value. Further out, -2 takes none."""
        points = low + (high - low) * steps
        return points.clamp(0, length - 1).where((points >= -1) & (points <= length), -2)

    ys = positions(y1, y2, x.shape[2])
    xs = positions(x1, x2, x.shape[3])
    ys, xs = _every_pair(ys, xs)
    sums = _sum_samples(x, rois[:, 0].long().view(-1, 1, 1, 1), ys[:, :, None], xs[:, None], samples**2)
    return sums.view(len(rois), size, size, x.shape[1]).permute(0, 3, 1, 2) / samples**2


def _sum_samples(x: torch.Tensor, images: torch.Tensor, ys: torch.Tensor, xs: torch.Tensor, run: int) -> torch.Tensor:
    """(points / run, C): the sum of each run of bilinear samples, with zeros beyond the map. The points broadcast."""
    _, channels, height, width = x.shape
    rows, row_weights = _two_nearest(ys, height)
    columns, column_weights = _two_nearest(xs, width)
    pixels = torch.add(*_every_pair((images[..., None] * height + rows) * width, columns))
    weights = torch.mul(*_every_pair(row_weights, column_weights)).to(x.dtype)
    table = x.permute(0, 2, 3, 1).reshape(-1, channels).contiguous()
    return F.embedding_bag(pixels.view(-1, 4 * run), table, per_sample_weights=weights.view(-1, 4 * run), mode="sum")


def _every_pair(first: torch.Tensor, second: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Each (..., n) as (..., n²), so that all pairs meet. Broadcasting along so short an axis would be slow."""
    count = first.shape[-1]
    return torch.stack([first] * count, dim=-1).flatten(-2), torch.cat([second] * count, dim=-1)


def _two_nearest(points: torch.Tensor, length: int) -> tuple[torch.Tensor, torch.Tensor]:
    low = points.detach().floor()
    pixels = torch.stack([low, low + 1], dim=-1)
    weights = torch.stack([1 - (points - low), points - low], dim=-1) * ((pixels >= 0) & (pixels < length))
    return pixels.long().clamp(0, length - 1), weights
