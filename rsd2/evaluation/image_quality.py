"""PSNR and SSIM of super-resolved images."""

from typing import Any

import cv2
import numpy as np
from detectron2.evaluation import DatasetEvaluator
from detectron2.utils import comm

_RADIUS = 5  # of SSIM's Gaussian window, whose sigma is 1.5
_BEST_PSNR = 100.0  # for an exact image, which would otherwise make a mean infinite


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """In dB, over all bands, for values in [0, 255]."""
    error = np.mean(np.square(image.astype(float) - truth))
    return min(float(10 * np.log10(255**2 / error)), _BEST_PSNR) if error else _BEST_PSNR


def ssim(image: np.ndarray, truth: np.ndarray) -> float:
    """Wang et al. 2004, as the mean over the bands of (C, H, W) images in [0, 255], at least 11 px a side."""

    def local_mean(values: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(values, (2 * _RADIUS + 1,) * 2, 1.5)[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]

    c1, c2, scores = (0.01 * 255) ** 2, (0.03 * 255) ** 2, []
    for x, y in zip(image.astype(float), truth.astype(float), strict=True):
        mean_x, mean_y = local_mean(x), local_mean(y)
        product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
        covariance, variances = local_mean(x * y) - product, local_mean(x * x + y * y) - squares
        scores.append(np.mean((2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))))
    return float(np.mean(scores))


class ImageQualityEvaluator(DatasetEvaluator):
    """Compares each output's "sr_image", rounded to 8 bits, with its input's "hr_image" of the same size."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._scores: list[tuple[float, float]] = []

    def process(self, inputs: list[dict[str, Any]], outputs: list[dict[str, Any]]) -> None:
        for item, output in zip(inputs, outputs, strict=True):
            image, truth = output.get("sr_image"), item.get("hr_image")
            if (
                image is not None
                and truth is not None
                and image.shape == truth.shape
                and min(truth.shape[1:]) > 2 * _RADIUS
            ):
                pair = image.round().cpu().numpy(), truth.numpy()
                self._scores.append((psnr(*pair), ssim(*pair)))

    def evaluate(self) -> dict[str, dict[str, float]]:
        scores = [pair for part in comm.gather(self._scores) for pair in part]
        return {"sr": dict(zip(("PSNR", "SSIM"), np.mean(scores, axis=0).tolist(), strict=True))} if scores else {}
