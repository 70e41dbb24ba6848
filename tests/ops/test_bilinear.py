import pytest
import torch
import torchvision
from torch.testing import assert_close

from rsd2.ops.bilinear import deform_conv, roi_align


def with_gradients(result, *inputs):
    weights = torch.randn(result.shape, dtype=result.dtype, generator=torch.Generator().manual_seed(0))
    return result, *torch.autograd.grad((result * weights).sum(), inputs)


@pytest.mark.parametrize("seed", range(18))
def test_deformable_convolution_equals_torchvisions(seed):
    torch.manual_seed(seed)
    groups = (1, 2, 4)[seed % 3]
    stride = 1 + seed // 3 % 2
    dilation = 1 + seed // 6 % 2
    x = torch.randn(2, 4, *torch.randint(1, 9, (2,)).tolist(), dtype=torch.float64, requires_grad=True)
    weight = torch.randn(4, 4 // groups, 3, 3, dtype=torch.float64, requires_grad=True)
    sides = [-(-side // stride) for side in x.shape[2:]]
    offsets = (3 * torch.randn(2, 18, *sides, dtype=torch.float64)).requires_grad_()
    ours = deform_conv(x, offsets, weight, stride, (dilation, dilation), dilation)
    theirs = torchvision.ops.deform_conv2d(x, offsets, weight, None, stride, dilation, dilation)
    inside = with_gradients(ours, x, weight, offsets), with_gradients(theirs, x, weight, offsets)
    assert_close(*inside)


@pytest.mark.parametrize("seed", range(8))
def test_roi_align_equals_torchvisions(seed):
    torch.manual_seed(seed)
    x = torch.randn(3, 5, *torch.randint(1, 12, (2,)).tolist(), requires_grad=True)
    corners = torch.rand(20, 2) * 60 - 12
    rois = torch.cat([torch.randint(3, (20, 1)), corners, corners + torch.rand(20, 2) * 30], dim=1)
    size = 2 + seed % 4
    samples = 1 + seed % 3
    theirs = torchvision.ops.roi_align(x, rois, size, 0.25, samples, aligned=True)
    assert_close(
        with_gradients(roi_align(x, rois, size, 0.25, samples), x), with_gradients(theirs, x), atol=1e-4, rtol=1e-4
    )
