import numpy as np

from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.scores import score_detections
from rsd2.structures.detections import Detections
from rsd2.structures.radius import Radius
from rsd2.structures.upright import UprightBoxes

CLASSES = ["a", "b", "absent"]


def record(boxes, classes=None, **flags):
    return {
        "annotations": [
            {"bbox": list(box), "bbox_mode": 0, "category_id": 0 if classes is None else int(classes[i])}
            | {key: values[i] for key, values in flags.items()}
            for i, box in enumerate(boxes)
        ]
    }


def found(boxes, classes=None):
    """Scores fall in the order given."""
    count = len(boxes)
    classes = np.zeros(count, int) if classes is None else classes
    return Detections(UprightBoxes(np.array(boxes, float).reshape(-1, 4)), np.linspace(0.9, 0.1, count), classes)


def random_case(seed):
    random, records, detections = np.random.default_rng(seed), [], []
    for count in (12, 0, *random.integers(0, 12, 3)):
        corners = random.uniform(0, 200, (count, 2))
        boxes, classes = (
            np.hstack([corners, corners + random.uniform(10, 150, (count, 2))]),
            random.integers(0, 2, count),
        )
        records.append(record(boxes, classes, iscrowd=[int(i == 11) for i in range(count)]))
        picks = random.integers(0, count, 2 * count) if count else np.zeros(0, int)
        guesses = np.vstack([boxes[picks] + random.uniform(-4.9, 4.9, (len(picks), 4)), [[0, 0, 30, 30]]])
        detections.append(Detections(UprightBoxes(guesses), random.random(len(guesses)), np.append(classes[picks], 1)))
    return records, detections


def scores_of(records, detections, classes=CLASSES, thresholds=(), radius=None):
    return score_detections(Comparison.of(records, detections, Radius.parse(radius)), classes, thresholds)
