"""All the detection scores of a data set, as plain values, and as tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from rsd2.evaluation.coco import coco_scores, coco_scores_of_matches
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.image_counts import describe_image_counts, score_image_counts
from rsd2.evaluation.thresholds import score_counts
from rsd2.evaluation.voc import ClassMatches, Curve, Subset, best_threshold
from rsd2.structures.geometry import Geometry
from rsd2.structures.oriented import OrientedBoxes

SCORES_VERSION = 1
_MOST_IMAGES = 10  # in the printed table
HEADLINE = ("voc_mAP", "voc_mAP_11pt", "AP", "AP50", "AP75", "APs", "APm", "APl", "AR")
COUNTS = ("precision", "recall", "F1", "count_error")


def _aspect(shapes: Geometry) -> np.ndarray:
    """Height over width, of the upright bounds."""
    boxes = shapes.bounds
    return (boxes[:, 3] - boxes[:, 1]) / np.maximum(boxes[:, 2] - boxes[:, 0], 1e-12)


# The levels of Tables 3 and 4 in Zhuang et al. 2019.
_LEVELS: dict[str, dict[str, Subset]] = {
    "by_size": {
        "small": lambda shapes: shapes.areas < 32**2,
        "medium": lambda shapes: (shapes.areas >= 32**2) & (shapes.areas < 64**2),
        "large": lambda shapes: shapes.areas >= 64**2,
    },
    "by_aspect": {
        "wide": lambda shapes: _aspect(shapes) <= 0.5,
        "medium": lambda shapes: (_aspect(shapes) > 0.5) & (_aspect(shapes) <= 1),
        "tall": lambda shapes: _aspect(shapes) > 1,
    },
}


def score_detections(
    comparison: Comparison, classes: Sequence[str], thresholds: Sequence[float] = ()
) -> dict[str, Any]:
    """All the scores of a comparison. docs/evaluation.md lists the keys.

    The counts are at the `thresholds`, one for each class. With none, every detection counts.
    """
    matches = dict(zip(classes, comparison.matches(len(classes)), strict=True))
    curves = {name: match.curve() for name, match in matches.items()}
    counts = score_counts(curves, thresholds or [0.0] * len(classes))
    scored = [name for name in classes if curves[name].objects] or classes  # as for the total
    by_image = [matches[name].counts_by_image(counts["per_class"][name]["threshold"]) for name in scored]
    names = [str(record.get("file_name", "")) for record in comparison.records]
    levels = {} if comparison.radius else _LEVELS
    per_class = {name: _class_scores(match, levels) | counts["per_class"][name] for name, match in matches.items()}
    areas = {}
    if comparison.geometry.is_outline:
        totals = {name: match.areas(per_class[name]["threshold"]) for name, match in matches.items()}
        per_class = {name: values | _area_error(*totals[name]) for name, values in per_class.items()}
        areas = _area_error(*sum((totals[name] for name in scored), np.zeros(2)))
    return {
        "version": SCORES_VERSION,
        "images": len(comparison.truths),
        "voc_mAP": _mean(scores["voc_AP"] for scores in per_class.values()),
        "voc_mAP_11pt": _mean(scores["voc_AP_11pt"] for scores in per_class.values()),
        "geometry": comparison.geometry.name,
        **_geometry_scores(comparison, [*matches.values()]),
        "best_threshold": best_threshold([curve for curve in curves.values() if curve.objects]),
        **counts,
        **areas,
        **score_image_counts(names, *sum(by_image, np.zeros((2, len(names)), int))),
        "per_class": per_class,
    }


def _area_error(labelled: float, detected: float) -> dict[str, float | None]:
    return {"area_error": float(100 * (detected / labelled - 1)) if labelled else None}


def _geometry_scores(comparison: Comparison, matches: Sequence[ClassMatches]) -> dict[str, Any]:
    """For boxes, the scores over a range of IoUs. Points have only their radius."""
    if comparison.radius:
        return {"radius": str(comparison.radius)}
    if comparison.geometry is not OrientedBoxes:
        coco = coco_scores(comparison.truths, comparison.detections, len(matches))
    else:
        coco = coco_scores_of_matches(matches)
    ious = [percent / 100 for percent in range(50, 100, 5)]
    return coco | {"voc_mAP_by_iou": {f"{iou:.2f}": _mean(_ap(match.curve(iou)) for match in matches) for iou in ious}}


def mean_ap(matches: Sequence[ClassMatches]) -> float:
    """Return the VOC mAP alone, which is much quicker than all the scores."""
    return _mean(_ap(match.curve()) for match in matches) or 0.0


def flat_scores(scores: dict[str, Any]) -> dict[str, float]:
    """The scalars, as Detectron2's loggers take them."""
    flat = {key: scores.get(key) for key in (*HEADLINE, *COUNTS, "area_error")}
    flat |= {f"voc_AP-{name}": values["voc_AP"] for name, values in scores["per_class"].items()}
    return {key: value for key, value in flat.items() if value is not None}


def format_scores(scores: dict[str, Any]) -> str:
    """The tables that `rsd2 evaluate` prints."""
    tables = [_format_matching(scores)] if scores.get("geometry", "upright") != "upright" else []
    if "radius" not in scores and scores["objects"]:
        tables += _format_overlap_scores(scores)
    tables.append(_format_counts(scores))
    tables += _format_image_counts(scores) if scores["objects"] else []
    if best := scores["best_threshold"]:
        shares = f"precision {best['precision']:.1f}, recall {best['recall']:.1f}, F1 {best['F1']:.1f}"
        tables.append(f"Best score threshold {best['score']:.2f}, for all classes on these images: {shares}")
    if "PSNR" in scores:
        tables.append(f"PSNR {scores['PSNR']:.2f} dB, SSIM {scores['SSIM']:.4f}")
    if "occlusion" in scores:
        tables.append(format_occlusion(scores["occlusion"]))
    return "\n\n".join(tables)


def _format_matching(scores: dict[str, Any]) -> str:
    if "radius" in scores:
        return f"Points of {scores['images']} images, paired one to one within {scores['radius']}"
    shapes = "Outlines" if scores["geometry"] == "outline" else "Oriented boxes"
    return f"{shapes}, matched by the overlap of their polygons"


def _format_overlap_scores(scores: dict[str, Any]) -> list[str]:
    per_class = scores["per_class"].items()
    rows = [[name, values["objects"], values["voc_AP"], values["voc_AP_11pt"]] for name, values in per_class]
    tables = [_table(["class", "objects", "VOC AP", "11-point"], rows)]
    for grouping, levels in _LEVELS.items():
        rows = [
            [name, *(f"{_cell(level['voc_AP'])} ({level['objects']})" for level in values[grouping].values())]
            for name, values in per_class
        ]
        tables.append(_table([f"VOC AP (objects) {grouping.replace('_', ' ')}", *levels], rows))
    tables.append(_table(["IoU", *scores["voc_mAP_by_iou"]], [["VOC mAP", *scores["voc_mAP_by_iou"].values()]]))
    tables.append(_table(["images", *HEADLINE], [[scores["images"], *(scores[key] for key in HEADLINE)]]))
    return tables


def format_occlusion(scores: dict[str, dict[str, float]]) -> str:
    """A table of what `score_occlusion` gave."""
    rows = [[name, *values.values()] for name, values in scores.items()]
    return _table(["synthetic occlusion", "VOC mAP", "true positives", "objects"], rows)


def format_chip_scores(scores: dict[str, float]) -> str:
    """A table of PSNR, SSIM and IoU, for each class and as their mean."""
    keys = [key for key in ("PSNR", "SSIM", "IoU") if key in scores]
    names = [key.removeprefix("PSNR") for key in scores if key.startswith("PSNR-")]
    rows = [[name[1:] or "mean", *(scores[key + name] for key in keys)] for name in (*names, "")]
    return tabulate(rows, ["class", *keys], floatfmt=".3f")


def _format_counts(scores: dict[str, Any]) -> str:
    def row(name: str, counts: dict[str, Any]) -> list[object]:
        threshold = f"{counts['threshold']:.2f}" if "threshold" in counts else ""
        signed = (None if counts[key] is None else f"{counts[key]:+.1f}%" for key in errors)
        return [name, threshold, *(counts[key] for key in keys), *signed]

    keys = "objects", "detections", *COUNTS[:3]
    errors = [key for key in ("count_error", "area_error") if key in scores]
    rows = [row(name, counts) for name, counts in scores["per_class"].items()]
    totals = [row("all", scores)] if len(rows) > 1 else []
    return _table(["counts", "threshold", *keys, *(key.replace("_", " ") for key in errors)], rows + totals)


def _format_image_counts(scores: dict[str, Any]) -> list[str]:
    worst = sorted(scores["per_image"], key=lambda row: -abs(row["detections"] - row["objects"]))[:_MOST_IMAGES]
    rows = [[*row.values(), f"{row['detections'] - row['objects']:+d}"] for row in worst]
    title = "image" if len(worst) == scores["images"] else f"the {len(worst)} worst images"
    return [_table([title, "objects", "detections", "difference"], rows), describe_image_counts(scores)]


def _class_scores(matches: ClassMatches, groupings: dict[str, dict[str, Subset]]) -> dict[str, Any]:
    curve = matches.curve()
    scores: dict[str, Any] = {
        "objects": curve.objects,
        "voc_AP": _ap(curve),
        "voc_AP_11pt": 100 * curve.eleven_point_ap() if curve.objects else None,
        "precision_by_recall": (100 * curve.envelope(np.arange(101) / 100)).round(2).tolist(),
    }
    for grouping, levels in groupings.items():
        curves = {level: matches.curve(subset=subset) for level, subset in levels.items()}
        scores[grouping] = {level: {"objects": part.objects, "voc_AP": _ap(part)} for level, part in curves.items()}
    return scores


def _ap(curve: Curve) -> float | None:
    return round(100 * curve.all_point_ap(), 10) if curve.objects else None


def _mean(values: Iterable[float | None]) -> float | None:
    """Classes with no objects in the split do not count."""
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)


def _table(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    return tabulate(cells, headers, disable_numparse=True, colalign=["left", *["right"] * (len(headers) - 1)])
