"""Score a model that enlarges and segments, on chips."""

from collections.abc import Sequence
from typing import Any

import torch

from rsd2.data.targets.masks import Masks
from rsd2.io.rasters.raster import Raster, Window
from rsd2.progress_bar import progress_bar
from rsd2.scene.detector import Detector


def score_chips(detector: Detector, records: Sequence[dict[str, Any]], classes: Sequence[str]) -> dict[str, float]:
    """Return PSNR, SSIM and IoU, overall and as "PSNR-ship" and so on. A chip's class is that of its first object."""
    run_chips(detector, records, classes)
    return detector.quality.evaluate().get("sr", {})


def run_chips(detector: Detector, records: Sequence[dict[str, Any]], classes: Sequence[str]) -> None:
    """Run the model on each chip, with its truth, so that the detector's `quality` sees both."""
    masks = Masks("labels")
    step = detector.low_res.factor
    for record in progress_bar(records, unit="chip"):
        with Raster(record["file_name"], detector.pixels) as raster:
            window = Window(0, 0, raster.width // step * step, raster.height // step * step)
            item = detector.sample(raster, window, raster.read(window))
        if "sem_seg_file_name" in record:
            item["sem_seg"] = torch.from_numpy(masks.read(record)[: window.height, : window.width])
            item["class_name"] = classes[record["annotations"][0]["category_id"]] if record.get("annotations") else ""
        detector.run([item])
