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
from matplotlib import colormaps, colors
from matplotlib.figure import Figure

from rsd2.errors import FileError
from rsd2.evaluation.mistakes import Mistake, find_mistakes
from rsd2.evaluation.scores import HEADLINE
from rsd2.evaluation.voc import Truth
from rsd2.io.files import write_text
from rsd2.io.rasters.raster import PixelSettings
from rsd2.structures.detections import Detections
from rsd2.visualization.pictures import draw_close_up

logger = logging.getLogger(__name__)

_GALLERY, _PER_IMAGE, _THUMBNAIL = 15, 2, 200
_MOST_CLASSES = 40  # a confusion table of more is unreadable, so it keeps those with the most mistakes
_COLOURS = [colors.to_hex(colormaps["tab20"](number)) for number in (*range(0, 20, 2), *range(1, 20, 2))]
_SUMMARY = (*HEADLINE, "PSNR", "SSIM", "IoU")

Line = tuple[Sequence[float], Sequence[float]]


class Report:
    def __init__(self, title: str, pixels: PixelSettings | None = None) -> None:
        self.title, self.pixels = title, pixels or PixelSettings()
        self._sections: dict[str, dict[str, Any]] = defaultdict(lambda: {"summary": {}})
        self._losses: dict[str, Any] | None = None

    def add_summary(self, name: str, scores: Mapping[str, Any]) -> None:
        """Headline scores, for the section of this name."""
        self._sections[name]["summary"] |= {key: scores[key] for key in _SUMMARY if key in scores}

    def add_detections(
        self, name: str, scores: Mapping[str, Any], records: Sequence[dict[str, Any]], detections: Sequence[Detections]
    ) -> None:
        """A section for what `score_detections` gave for these records and detections."""
        self.add_summary(name, scores)
        classes, best = list(scores["per_class"]), scores["best_threshold"]
        labelled = {name: values for name, values in scores["per_class"].items() if values["objects"]}
        # As for AP, a class with no labels here is not scored.
        scored = [classes.index(name) for name in labelled]
        detections = [found.select(np.isin(found.classes, scored)) for found in detections]
        truths = [Truth.from_record(record) for record in records]
        mistakes = find_mistakes(truths, detections, len(classes), best["score"] if best else 0.0)
        wrong = mistakes.confusion.sum(axis=0) + mistakes.confusion.sum(axis=1) - 2 * mistakes.confusion.diagonal()
        shown = sorted(sorted(scored, key=lambda number: -wrong[number])[:_MOST_CLASSES])
        by_iou, recalls = scores["voc_mAP_by_iou"], np.arange(101).tolist()
        curves = {name: (recalls, values["precision_by_recall"]) for name, values in labelled.items()}
        self._sections[name] |= {
            "scores": scores,
            "curves": _chart(curves, "recall", "precision", percent=True),
            "by_iou": _chart({"VOC mAP": ([*map(float, by_iou)], [*by_iou.values()])}, "IoU", "VOC mAP", percent=True),
            "confused": [classes[number] for number in shown],
            "confusion": mistakes.confusion[np.ix_([*shown, -1], [*shown, -1])].tolist(),
            "misses": self._gallery(mistakes.misses, records, truths, classes),
            "false_alarms": self._gallery(mistakes.false_alarms, records, truths, classes),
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

    def write(self, path: Path) -> None:
        source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
        template = Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        page = template.render(title=self.title, sections=self._sections, losses=self._losses)
        write_text(path, page.encode(errors="replace").decode())  # a file's name need not be Unicode

    def _gallery(
        self,
        mistakes: Sequence[Mistake],
        records: Sequence[dict[str, Any]],
        truths: Sequence[Truth],
        classes: Sequence[str],
    ) -> dict[str, Any]:
        """The worst, but few from any one image while others have some."""
        seen: Counter[int] = Counter()
        turns = []
        for mistake in mistakes:
            turns.append(seen[mistake.image] // _PER_IMAGE)
            seen[mistake.image] += 1
        items = []
        for index in np.argsort(turns, kind="stable")[:_GALLERY]:
            image, box, category, score, other = mistakes[index]
            path, jpeg = Path(records[image]["file_name"]), io.BytesIO()
            try:
                draw_close_up(path, self.pixels, box, truths[image].boxes, _THUMBNAIL).save(jpeg, "JPEG", quality=85)
            except FileError as error:  # saved detections can be scored with images whose pixels are damaged
                logger.warning("Left out of the report: %s", error)
                continue
            names = {"category": classes[category], "other": classes[other] if other >= 0 else None}
            items.append({"source": _data_url("jpeg", jpeg), "file": path.name, "score": score, **names})
        return {"count": len(mistakes), "pictures": items}


def _chart(lines: Mapping[str, Line], x_label: str, y_label: str, *, percent: bool) -> dict[str, Any]:
    """The key stays in the page, since Matplotlib would read a name with dollar signs as a formula."""
    figure, key, svg = Figure((5.2, 3.6), layout="constrained"), {}, io.BytesIO()
    axes = figure.subplots()
    for number, (name, (x, y)) in enumerate(lines.items()):
        key[name] = _COLOURS[number % len(_COLOURS)]
        axes.plot(x, y, color=key[name], marker="o" if len(x) <= 10 else None)
    axes.set(xlabel=x_label, ylabel=y_label, **({"ylim": (0, 102)} if percent else {"yscale": "log"}))
    axes.grid(alpha=0.3)
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return {"source": _data_url("svg+xml", svg), "alt": f"{y_label} against {x_label}", "key": key}


def _data_url(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
