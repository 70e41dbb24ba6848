"""PSNR and SSIM of super-resolved images, and the IoU of their masks."""

from typing import Any

import numpy as np
from detectron2.evaluation import DatasetEvaluator
from detectron2.utils import comm
from scipy import ndimage

_RADIUS = 5  # of SSIM's Gaussian window, whose sigma is 1.5
_BEST_PSNR = 100.0  # for an exact image, which would otherwise make a mean infinite


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """In dB, over all bands, for values in [0, 255]."""
    error = np.mean(np.square(image.astype(float) - truth))
    return min(float(10 * np.log10(255**2 / error)), _BEST_PSNR) if error else _BEST_PSNR


def ssim(image: np.ndarray, truth: np.ndarray) -> float:
    """Wang et al. 2004, as the mean over the bands of (C, H, W) images in [0, 255], at least 11 px a side."""

    def local_mean(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, 1.5, radius=_RADIUS)[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]

    c1 = (0.01 * 255) ** 2
    c2 = (0.03 * 255) ** 2
    scores = []
    for x, y in zip(image.astype(float), truth.astype(float), strict=True):
        mean_x = local_mean(x)
        mean_y = local_mean(y)
        product = mean_x * mean_y
        squares = mean_x**2 + mean_y**2
        covariance = local_mean(x * y) - product
        variances = local_mean(x * x + y * y) - squares
        scores.append(np.mean((2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))))
    return float(np.mean(scores))


def mask_iou(mask: np.ndarray, truth: np.ndarray) -> float:
    """Of two boolean masks. Two empty ones agree."""
    union = np.count_nonzero(mask | truth)
    return np.count_nonzero(mask & truth) / union if union else 1.0


class ImageQualityEvaluator(DatasetEvaluator):
    """Compares each output's "sr_image", rounded to 8 bits, with its input's "hr_image" of the same size, and its
    "sem_seg" with the input's. Scores are means over images; where inputs have a "class_name", over each class's
    images and then over the classes."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the images so far."""
        self._scores: list[tuple[str, str, float]] = []

    def process(self, inputs: list[dict[str, Any]], outputs: list[dict[str, Any]]) -> None:
        """Score a batch."""
        for item, output in zip(inputs, outputs, strict=True):
            image = output.get("sr_image")
            truth = item.get("hr_image")
            scores = {}
            if (
                image is not None
                and truth is not None
                and image.shape == truth.shape
                and min(truth.shape[1:]) > 2 * _RADIUS
            ):
                pair = image.round().cpu().numpy(), truth.numpy()
                scores = {"PSNR": psnr(*pair), "SSIM": ssim(*pair)}
            if "sem_seg" in output and "sem_seg" in item:
                scores["IoU"] = mask_iou(
                    output["sem_seg"].argmax(dim=0).cpu().numpy() == 1, item["sem_seg"].numpy() == 1
                )
            self._scores += [(key, item.get("class_name", ""), value) for key, value in scores.items()]

    def evaluate(self) -> dict[str, dict[str, float]]:
        """The means under "sr", on the main rank. Empty if nothing could be compared."""
        grouped: dict[str, dict[str, list[float]]] = {}
        for key, name, value in (score for part in comm.gather(self._scores) for score in part):
            grouped.setdefault(key, {}).setdefault(name, []).append(value)
        results = {}
        for key, classes in grouped.items():
            means = {name: float(np.mean(values)) for name, values in sorted(classes.items())}
            results[key] = float(np.mean(list(means.values())))
            results |= {f"{key}-{name}": mean for name, mean in means.items() if name}
        return {"sr": results} if results else {}
