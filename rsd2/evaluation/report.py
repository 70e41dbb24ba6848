"""One HTML page, with nothing outside it, of a model's scores, mistakes and training."""

import base64
import io
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Template

from rsd2.errors import FileError, printable
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.image_counts import describe_image_counts
from rsd2.evaluation.mistakes import Mistake, find_mistakes
from rsd2.evaluation.scores import COUNTS, HEADLINE
from rsd2.io.outputs import OutputFile
from rsd2.io.rasters.raster import PixelSettings
from rsd2.visualization.pictures import draw_close_up
from rsd2.visualization.plots import Line, line_chart

logger = logging.getLogger(__name__)

_GALLERY = 15  # pictures of misses, and as many of false positives
_PER_IMAGE = 2  # of them from one image, while others have some
_THUMBNAIL = 200  # pixels
_MOST_CLASSES = 40  # a confusion table of more is unreadable, so it keeps those with the most mistakes
_SUMMARY = (*HEADLINE, "area_error", "PSNR", "SSIM", "IoU")


class Report:
    """Gathers sections, and writes them as one page. `pixels` say how to read the images for its pictures."""

    def __init__(self, title: str, pixels: PixelSettings | None = None) -> None:
        self.title = title
        self.pixels = pixels or PixelSettings()
        self._sections: dict[str, dict[str, Any]] = defaultdict(lambda: {"summary": {}})
        self._losses: dict[str, Any] | None = None

    def add_summary(self, name: str, scores: Mapping[str, Any]) -> None:
        """Headline scores, for the section of this name."""
        keys = COUNTS if "radius" in scores else _SUMMARY
        self._sections[name]["summary"] |= {key: scores[key] for key in keys if key in scores}

    def add_detections(self, name: str, scores: Mapping[str, Any], comparison: Comparison) -> None:
        """A section for what `score_detections` gave for this comparison."""
        self.add_summary(name, scores)
        classes = list(scores["per_class"])
        labelled = {name: values for name, values in scores["per_class"].items() if values["objects"]}
        # As for AP, a class with no labels here is not scored, unless all is background.
        scored = [classes.index(name) for name in labelled or classes]
        detections = [in_image[np.isin(in_image.classes, scored)] for in_image in comparison.detections]
        thresholds = [values["threshold"] for values in scores["per_class"].values()]
        best = scores["best_threshold"]
        # A file of detections has no thresholds of its own, and may be full of doubtful ones.
        at_best = best and not any(thresholds)
        mistakes = find_mistakes(comparison.truths, detections, len(classes), best["score"] if at_best else thresholds)
        wrong = mistakes.confusion.sum(axis=0) + mistakes.confusion.sum(axis=1) - 2 * mistakes.confusion.diagonal()
        shown = sorted(sorted(scored, key=lambda number: -wrong[number])[:_MOST_CLASSES])
        by_iou = labelled and scores.get("voc_mAP_by_iou")
        recalls = list(range(101))
        curves = {name: (recalls, values["precision_by_recall"]) for name, values in labelled.items()}
        self._sections[name] |= {
            "scores": scores,
            "at_best": at_best,
            "by_image": describe_image_counts(scores),
            "curves": _chart(curves, "recall", "precision", percent=True),
            "by_iou": by_iou
            and _chart({"VOC mAP": ([*map(float, by_iou)], [*by_iou.values()])}, "IoU", "VOC mAP", percent=True),
            "confused": [classes[number] for number in shown],
            "confusion": mistakes.confusion[np.ix_([*shown, -1], [*shown, -1])].tolist(),
            "misses": self._gallery(mistakes.misses, comparison, classes),
            "false_positives": self._gallery(mistakes.false_positives, comparison, classes),
        }

    def add_losses(self, metrics: Path) -> None:
        """From Detectron2's metrics.json, if it is there."""
        steps: dict[int, dict[str, float]] = {}
        for line in metrics.read_text(errors="replace").splitlines() if metrics.is_file() else ():
            try:
                row = json.loads(line)
                losses = {key: float(value) for key, value in row.items() if "loss" in key and value > 0}
                while losses and steps and next(reversed(steps)) >= row["iteration"]:
                    steps.popitem()  # the file goes on across resumed and repeated runs
                steps |= {int(row["iteration"]): losses} if losses else {}
            except (AttributeError, KeyError, TypeError, ValueError):  # a kill can cut a line short
                continue
        lines: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
        for step, losses in steps.items():
            for name, value in losses.items():
                lines[name][0].append(step + 1)
                lines[name][1].append(value)
        self._losses = _chart(lines, "step", "loss", percent=False) if lines else None

    def write(self, output: OutputFile) -> None:
        """Write the page, whole or not at all."""
        source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
        template = Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        page = template.render(title=self.title, sections=self._sections, losses=self._losses)
        output.write_text(printable(page))

    def _gallery(self, mistakes: Sequence[Mistake], comparison: Comparison, classes: Sequence[str]) -> dict[str, Any]:
        """The worst, but few from any one image while others have some."""
        seen: Counter[int] = Counter()
        turns = []
        for mistake in mistakes:
            turns.append(seen[mistake.image] // _PER_IMAGE)
            seen[mistake.image] += 1
        items = []
        for index in np.argsort(turns, kind="stable")[:_GALLERY]:
            image, shape, category, score, other = mistakes[index]
            path = Path(comparison.records[image]["file_name"])
            try:
                picture = draw_close_up(path, self.pixels, shape, comparison.truths[image].shapes, _THUMBNAIL)
            except FileError as error:  # saved detections can be scored with images whose pixels are damaged
                logger.warning("Left out of the report: %s", error)
                continue
            jpeg = io.BytesIO()
            picture.save(jpeg, "JPEG", quality=85)
            names = {"category": classes[category], "other": classes[other] if other >= 0 else None}
            items.append({"source": _data_url("jpeg", jpeg.getvalue()), "file": path.name, "score": score, **names})
        return {"count": len(mistakes), "pictures": items}


def _chart(lines: Mapping[str, Line], x_label: str, y_label: str, *, percent: bool) -> dict[str, Any]:
    svg, key = line_chart(lines, x_label, y_label, percent=percent)
    return {"source": _data_url("svg+xml", svg), "alt": f"{y_label} against {x_label}", "key": key}


def _data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
