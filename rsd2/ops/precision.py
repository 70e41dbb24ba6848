"""Tell which short number formats this CPU is quicker in: bfloat16 for training, and INT8 for prediction."""

import torch


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether it is a CPU with instructions for bfloat16. Emulating them is slower than float32."""
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def has_int8(device: torch.device) -> bool:
    """Tell whether it is a CPU on which ONNX Runtime is known to be quicker in INT8."""
    return device.type == "cpu" and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def in_bfloat16() -> torch.autocast:
    """A context in which a CPU's convolutions and matrix products take bfloat16."""
    # With the cache, older PyTorch reuses the weights that it cast under no_grad, which have no gradient.
    return torch.autocast("cpu", torch.bfloat16, cache_enabled=False)
