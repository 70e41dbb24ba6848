import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from rsd2.evaluation.matching import touching
from rsd2.evaluation.scores import format_scores
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
from tests.evaluation.cases import CLASSES, found, random_case, record, scores_of


@given(seed=st.integers(0, 10**6))
def test_coco_scores_agree_with_pycocotools(seed):
    assert_agrees_with_pycocotools(*random_case(seed))


@pytest.mark.parametrize("seed", range(6))
def test_coco_scores_agree_in_a_crowded_scene_with_tied_scores_and_overlaps(seed):
    random = np.random.default_rng(seed)

    def on_a_grid(count):
        corners = 4.0 * random.integers(0, 14, (count, 2))
        return np.hstack([corners, corners + 4 * random.integers(6, 11, (count, 2))])

    truth = record(on_a_grid(200), iscrowd=(np.arange(200) % 70 == 0).astype(int).tolist())
    assert_agrees_with_pycocotools(
        [truth], [Detections(UprightBoxes(on_a_grid(100)), random.integers(1, 9, 100) / 10, np.zeros(100, int))]
    )


def test_a_scene_of_many_objects_pairs_only_those_that_touch():
    corners = 30.0 * np.indices((150, 150)).reshape(2, -1).T
    boxes = np.hstack([corners, corners + 20])
    rows, columns = touching(boxes + 1, boxes)
    assert rows.tolist() == columns.tolist() == list(range(len(boxes)))
    scores = scores_of([record(boxes)], [found(boxes + 1)], CLASSES)
    assert (scores["voc_mAP"], scores["AP"]) == pytest.approx((100, 70))  # their IoU is 0.82


def assert_agrees_with_pycocotools(records, detections):

    def entry(image, box, category):
        size = [box[2] - box[0], box[3] - box[1]]
        return {"image_id": image, "category_id": int(category), "bbox": [*box[:2], *size], "area": size[0] * size[1]}

    objects = [
        entry(i, a["bbox"], a["category_id"]) | {"iscrowd": a["iscrowd"]}
        for i, r in enumerate(records)
        for a in r["annotations"]
    ]
    truth = COCO()
    truth.dataset = {
        "info": {},
        "images": [{"id": i} for i in range(len(records))],
        "categories": [{"id": i} for i in range(3)],
        "annotations": [item | {"id": i} for i, item in enumerate(objects, 1)],
    }
    truth.createIndex()
    results = [
        entry(i, box, c) | {"score": s} for i, image in enumerate(detections) for box, s, c in zip(*image, strict=True)
    ]
    theirs = COCOeval(truth, truth.loadRes(results), "bbox")
    theirs.evaluate(), theirs.accumulate(), theirs.summarize()
    ours = scores_of(records, detections, CLASSES)
    keys = ["AP", "AP50", "AP75", "APs", "APm", "APl", "AR"]
    assert [-100 if ours[key] is None else ours[key] for key in keys] == pytest.approx(
        100 * theirs.stats[[*range(6), 8]]
    )


def devkit_ap(records, detections, category):
    """All-point and 11-point AP, step by step as the VOC development kit defines them."""

    def iou(a, b):
        shared = max(0, min(a[2], b[2]) - max(a[0], b[0])) * max(0, min(a[3], b[3]) - max(a[1], b[1]))
        return shared / ((a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - shared)

    objects = [[a for a in r["annotations"] if a["category_id"] == category] for r in records]
    total = sum(not a["difficult"] for image in objects for a in image)
    ranked = sorted(
        (-s, i, tuple(b)) for i, d in enumerate(detections) for b, s, c in zip(*d, strict=True) if c == category
    )
    taken, points = set(), []
    for _, image, box in ranked:
        overlap, index = max(((iou(box, a["bbox"]), j) for j, a in enumerate(objects[image])), default=(0, None))
        if overlap >= 0.5 and objects[image][index]["difficult"]:
            continue
        if overlap >= 0.5:
            taken.add((image, index))
        points.append((len(taken) / total, len(taken) / (len(points) + 1)))

    def best_from(recall):
        return max((p for r, p in points if r >= recall), default=0)

    return [
        100 * np.mean([best_from(r) for r in levels])
        for levels in (np.arange(1, total + 1) / total, np.arange(11) / 10)
    ]


@given(seed=st.integers(0, 10**6))
def test_voc_scores_agree_with_the_definition(seed):
    records, detections = random_case(seed)
    for number, item in enumerate(a for r in records for a in r["annotations"]):
        item.update(iscrowd=0, difficult=number % 7 == 6)
    for category, scores in enumerate(scores_of(records, detections, CLASSES)["per_class"].values()):
        if scores["objects"]:
            assert [scores["voc_AP"], scores["voc_AP_11pt"]] == pytest.approx(devkit_ap(records, detections, category))


def test_perfect_detections_score_100_in_a_crowded_image_with_twins_and_an_absent_class():
    boxes = [(x * 9, y * 9, x * 9 + 12, y * 9 + 12) for x in range(23) for y in range(23)]
    boxes += boxes[:14:2]
    classes = np.arange(536) % 2 * (np.arange(536) < 529)
    scores = scores_of([record(boxes, classes)], [found(boxes, classes)], CLASSES)
    assert [scores[key] for key in ("voc_mAP", "voc_mAP_11pt", "AP", "AP50", "AR")] == pytest.approx([100] * 5)
    assert scores["per_class"]["absent"]["voc_AP"] is None


@pytest.mark.parametrize("extra", [[], [(50, 50, 70, 70)]])
def test_finding_a_difficult_object_or_not_changes_nothing(extra):
    truth = record([(0, 0, 9, 9), (50, 50, 70, 70)], difficult=[False, True])
    scores = scores_of([truth], [found([*extra, (0, 0, 9, 9)])], CLASSES)
    assert (scores["voc_mAP"], scores["AP"]) == pytest.approx((100, 100))


def test_detections_within_a_crowd_are_not_false_positives():
    truth = record([(0, 0, 9, 9), (50, 50, 150, 150)], iscrowd=[0, 1])
    assert scores_of([truth], [found([(60, 60, 70, 70), (90, 90, 99, 99), (0, 0, 9, 9)])], CLASSES)["voc_mAP"] == 100


def test_curves_and_the_tables_by_size_and_shape():
    small_tall, large_wide = (0, 0, 10, 20), (100, 100, 300, 150)
    detections = found([(400, 400, 500, 500), (0, 0, 10, 14.5)])  # a large false positive, then IoU 0.725
    scores = scores_of([record([small_tall, large_wide])], [detections], CLASSES)
    own = scores["per_class"]["a"]
    assert own["precision_by_recall"] == [50] * 51 + [0] * 50
    assert {level: part["voc_AP"] for level, part in own["by_size"].items()} == {
        "small": 100,
        "medium": None,
        "large": 0,
    }
    assert {level: part["voc_AP"] for level, part in own["by_aspect"].items()} == {
        "wide": 0,
        "medium": None,
        "tall": 100,
    }
    assert list(scores["voc_mAP_by_iou"].values()) == [25] * 5 + [0] * 5
    assert "100.0 (1)" in format_scores(scores)


def test_no_detections_score_zero_and_with_no_objects_all_are_false_positives():
    scores = scores_of([record([(0, 0, 9, 9)])], [Detections.empty()], CLASSES)
    assert (scores["voc_mAP"], scores["AP"]) == (0, 0)
    scores = scores_of([record([])], [found([(0, 0, 9, 9)])], CLASSES)
    assert [scores[key] for key in ("voc_mAP", "AP", "detections", "precision")] == [None, None, 1, 0]
    assert "count error" in format_scores(scores)
