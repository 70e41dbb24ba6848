from dataclasses import replace

import numpy as np
import pytest

from rsd2.evaluation.scores import format_scores
from rsd2.evaluation.thresholds import choose_thresholds
from rsd2.evaluation.voc import Curve
from tests.evaluation.cases import CLASSES, found, record, scores_of


def curve(right, wrong, objects=None):
    """From the scores of the right detections and of the wrong ones."""
    scores = np.concatenate([right, wrong])
    order = np.argsort(-scores)
    hits = np.cumsum(order < len(right))
    objects = len(right) if objects is None else objects
    return Curve(hits / np.arange(1, len(hits) + 1), hits / max(objects, 1), scores[order], objects)


def test_a_threshold_lies_in_the_middle_of_a_clear_gap():
    (threshold,) = choose_thresholds([curve(np.linspace(0.8, 0.9, 50), np.linspace(0.05, 0.2, 500))])
    assert threshold == pytest.approx(0.5, abs=0.02)


def test_one_missed_object_is_not_made_up_for_with_junk():
    (threshold,) = choose_thresholds([curve(np.linspace(0.8, 0.9, 29), np.linspace(0.02, 0.1, 200), objects=30)])
    assert threshold > 0.2


@pytest.mark.parametrize("seed", range(5))
def test_thresholds_give_true_counts_on_further_objects_of_each_class(seed):
    random = np.random.default_rng(seed)

    def draw(middle, count):
        return curve(random.normal(middle + 0.15, 0.12, count), random.normal(middle - 0.2, 0.1, 4 * count))

    thresholds = choose_thresholds([draw(0.35, 1000), draw(0.6, 1000)])
    for middle, threshold in zip((0.35, 0.6), thresholds, strict=True):
        assert (draw(middle, 20_000).scores >= threshold).sum() == pytest.approx(20_000, rel=0.06)


def test_rare_and_unlabelled_classes_follow_the_others():
    common = curve(np.linspace(0.5, 0.9, 300), np.linspace(0.05, 0.55, 900))
    own, rare, unlabelled = choose_thresholds([common, curve([0.12], []), curve([], np.linspace(0.6, 0.9, 50))])
    assert rare == pytest.approx(own, abs=0.03) and unlabelled == pytest.approx(own, abs=0.01)


def test_too_little_to_go_on_gives_no_thresholds():
    assert choose_thresholds([curve(np.full(19, 0.9), [0.2])]) == []
    assert choose_thresholds([curve([], [0.2], objects=100)]) == []


def test_counts_are_at_each_classs_own_threshold():
    boxes = [(x, 0, x + 9, 9) for x in range(0, 120, 20)]
    truth = record(boxes[:4], [0, 0, 0, 1])
    detections = replace(found(boxes, np.array([0, 0, 0, 1, 1, 2])), scores=np.array([0.9, 0.5, 0.4, 0.3, 0.25, 0.9]))
    scores = scores_of([truth], [detections], CLASSES, [0.5, 0.2, 0.5])
    keys = "objects", "detections", "precision", "recall", "F1", "count_error"
    rows = [[counts[key] for key in keys] for counts in (*scores["per_class"].values(), scores)]
    assert rows[0] == pytest.approx([3, 2, 100, 200 / 3, 80, -100 / 3])
    assert rows[1] == pytest.approx([1, 2, 50, 100, 200 / 3, 100])
    assert rows[2] == [0, 1, 0, None, None, None]
    assert rows[3] == [4, 4, 75, 75, 75, 0]
    assert "-33.3%" in format_scores(scores)
    assert scores_of([truth], [detections], CLASSES)["detections"] == 5
