"""Tell which short number formats suit this device: bfloat16 or float16 for training, and INT8 for prediction."""

import torch


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether it is a CPU with instructions for bfloat16. Emulating them is slower than float32."""
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def gpu_precision(device: torch.device, is_gan: bool) -> torch.dtype | None:
    """Return the type of mixed precision on a GPU, and None on a CPU.

    A GAN takes bfloat16 where the GPU has it. In float16 its two networks share one loss scale, which either can sink.
    """
    if device.type != "cuda":
        return None
    return torch.bfloat16 if is_gan and torch.cuda.get_device_capability(device)[0] >= 8 else torch.float16


def has_int8(device: torch.device) -> bool:
    """Tell whether it is a CPU on which ONNX Runtime is known to be quicker in INT8."""
    return device.type == "cpu" and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def in_bfloat16() -> torch.autocast:
    """A context in which a CPU's convolutions and matrix products take bfloat16."""
    # With the cache, older PyTorch reuses the weights that it cast under no_grad, which have no gradient.
    return torch.autocast("cpu", torch.bfloat16, cache_enabled=False)
