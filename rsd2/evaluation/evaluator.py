"""The scores as a Detectron2 `DatasetEvaluator`."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.evaluation import DatasetEvaluator
from detectron2.utils import comm

from rsd2.errors import Rsd2Error
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.report import Report
from rsd2.evaluation.scores import flat_scores, format_scores, mean_ap, score_detections
from rsd2.evaluation.thresholds import choose_thresholds
from rsd2.io.outputs import OutputFile
from rsd2.structures.detections import Detections
from rsd2.structures.radius import Radius
from rsd2.structures.upright import UprightBoxes

logger = logging.getLogger(__name__)


class DetectionEvaluator(DatasetEvaluator):
    """VOC and COCO scores, in percent, for any registered data set with boxes or points.

    `evaluate` returns the scalars under "bbox", and those of masks under "segm". Curves and tables go to scores.json
    in `output_dir`.
    The counts are at the `thresholds`, one for each class, such as MODEL.THRESHOLDS. With none, all detections count.
    `RotatedBoxes` are scored by polygon overlap, and points within a `radius`: pixels, or a length such as "6m".
    """

    def __init__(
        self,
        dataset_name: str,
        output_dir: str | Path | None = None,
        *,
        thresholds: Sequence[float] = (),
        radius: float | str | None = None,
        _report: Report | None = None,
        _records: list[dict[str, Any]] | None = None,
    ) -> None:
        self.dataset_name = dataset_name
        self.output_dir = output_dir
        self.thresholds = thresholds
        self.radius = Radius.parse(radius)
        self._report = _report
        self._records = _records
        self.reset()

    def reset(self) -> None:
        """Forget the detections so far."""
        self._detections: dict[Any, Detections] = {}

    def process(self, inputs: list[dict[str, Any]], outputs: list[dict[str, Any]]) -> None:
        """Keep a batch's "instances", by each input's "file_name"."""
        for item, output in zip(inputs, outputs, strict=True):
            self.add(item["file_name"], Detections.from_instances(output["instances"]))

    def add(self, file_name: str, detections: Detections) -> None:
        """Keep one image's detections, as `rsd2.predict` gives them."""
        self._detections[file_name] = detections

    def choose_thresholds(self) -> list[float]:
        """The thresholds that suit the detections so far, on the main rank. Empty if there are too few objects."""
        if not (comparison := self._gather()):
            return []
        classes = MetadataCatalog.get(self.dataset_name).thing_classes
        return choose_thresholds([match.curve() for match in comparison.matches(len(classes))])

    def mean_ap(self) -> float:
        """The VOC mAP of the detections so far, on the main rank."""
        if not (comparison := self._gather()):
            return 0.0
        return mean_ap(comparison.matches(len(MetadataCatalog.get(self.dataset_name).thing_classes)))

    def evaluate(self) -> dict[str, dict[str, float]]:
        """The scores, on the main rank. An image that was never processed counts as one with no detections."""
        if not (comparison := self._gather()):
            return {}
        records = comparison.records
        whole = DatasetCatalog.get(self.dataset_name)
        title = self.dataset_name + (
            f", {len(records)} of its {len(whole)} images" if len(records) < len(whole) else ""
        )
        classes = MetadataCatalog.get(self.dataset_name).thing_classes
        scores = score_detections(comparison, classes, self.thresholds)
        logger.info("Scores on %s:\n%s", title, format_scores(scores))
        if self.output_dir:
            # A run has checked it before it began, and Detectron2's own trainer replaces all its files.
            OutputFile(Path(self.output_dir) / "scores.json", overwrite=True).write_text(json.dumps(scores))
        if self._report:
            self._report.add_detections(title, scores, comparison)
        if not comparison.geometry.is_outline:
            return {"bbox": flat_scores(scores)}
        boxes = Comparison.of(records, [own.with_shapes(UprightBoxes(own.boxes)) for own in comparison.detections])
        return {"bbox": flat_scores(score_detections(boxes, classes, self.thresholds)), "segm": flat_scores(scores)}

    def _gather(self) -> Comparison | None:
        """On the main rank, the labels beside each image's detections from whichever rank has them."""
        by_image = {image: detections for part in comm.gather(self._detections) for image, detections in part.items()}
        if not comm.is_main_process():
            return None
        records = self._records or DatasetCatalog.get(self.dataset_name)
        nothing = Detections.empty(next((type(found.shapes) for found in by_image.values()), UprightBoxes))
        comparison = Comparison.of(
            records, [by_image.get(record["file_name"], nothing) for record in records], self.radius
        )
        if not any(truth.counted.any() for truth in comparison.truths):  # a trainer needs an AP
            raise Rsd2Error(f"the {len(records)} images to evaluate have no labelled objects")
        return comparison
