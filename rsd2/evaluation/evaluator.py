"""The scores as a Detectron2 `DatasetEvaluator`."""

import json
import logging
from pathlib import Path
from typing import Any

from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.evaluation import DatasetEvaluator
from detectron2.utils import comm

from rsd2.evaluation.report import Report
from rsd2.evaluation.scores import flat_scores, format_scores, score_detections
from rsd2.io.files import write_text
from rsd2.structures.detections import Detections

logger = logging.getLogger(__name__)


class DetectionEvaluator(DatasetEvaluator):
    """VOC and COCO scores, in percent, for any registered data set with boxes.

    `evaluate` returns the scalars under "bbox". Curves and tables go to scores.json in `output_dir`.
    """

    def __init__(
        self,
        dataset_name: str,
        output_dir: str | Path | None = None,
        *,
        _report: Report | None = None,
        _records: list[dict[str, Any]] | None = None,
    ) -> None:
        self.dataset_name = dataset_name
        self.output_dir = output_dir
        self._report = _report
        self._records = _records
        self.reset()

    def reset(self) -> None:
        """Forget the detections so far."""
        self._detections: dict[Any, Detections] = {}

    def process(self, inputs: list[dict[str, Any]], outputs: list[dict[str, Any]]) -> None:
        """Keep a batch's "instances", by each input's "file_name"."""
        for item, output in zip(inputs, outputs, strict=True):
            self._detections[item["file_name"]] = Detections.from_instances(output["instances"])

    def evaluate(self) -> dict[str, dict[str, float]]:
        """The scores, on the main rank. An image that was never processed counts as one with no detections."""
        gathered = comm.gather(self._detections)
        if not comm.is_main_process():
            return {}
        by_image = {image: detections for part in gathered for image, detections in part.items()}
        whole = DatasetCatalog.get(self.dataset_name)
        records = self._records or whole
        title = self.dataset_name + (
            f", {len(records)} of its {len(whole)} images" if len(records) < len(whole) else ""
        )
        detections = [
            by_image.get(record["file_name"], Detections.empty()).centred_in(record.get("labelled_area"))
            for record in records
        ]
        scores = score_detections(records, detections, MetadataCatalog.get(self.dataset_name).thing_classes)
        logger.info("Scores on %s:\n%s", title, format_scores(scores))
        if self.output_dir:
            write_text(Path(self.output_dir) / "scores.json", json.dumps(scores))
        if self._report:
            self._report.add_detections(title, scores, records, detections)
        return {"bbox": flat_scores(scores)}
