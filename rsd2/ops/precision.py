"""Training in bfloat16, on a CPU that has instructions for it."""

import torch


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether it is such a CPU. Any other would emulate bfloat16, which is slower than float32."""
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def in_bfloat16() -> torch.autocast:
    """A context in which a CPU's convolutions and matrix products take bfloat16."""
    # With the cache, older PyTorch reuses the weights that it cast under no_grad, which have no gradient.
    return torch.autocast("cpu", torch.bfloat16, cache_enabled=False)
