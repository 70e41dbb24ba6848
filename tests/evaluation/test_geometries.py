"""Scores of oriented boxes and of points."""

import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import rsd2
from rsd2 import Rsd2Error
from rsd2.evaluation.pairing import pair_points
from rsd2.evaluation.scores import format_scores
from rsd2.structures.detections import Detections
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points
from tests.evaluation.cases import found, record, scores_of
from tests.helpers import write_files, write_raster


def dota_task_1(labels, difficult, detected):
    """Precision and recall after each detection, which come best first."""
    taken, outcomes = set(), []
    for shape in detected:
        ious = [shape.intersection(label).area / shape.union(label).area for label in labels]
        best = int(np.argmax(ious))
        if ious[best] <= 0.5:
            outcomes.append(False)
        elif not difficult[best]:
            outcomes.append(best not in taken)
            taken.add(best)
    hits = np.cumsum(outcomes)
    return hits / np.arange(1, len(hits) + 1), hits / np.sum(~difficult)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_oriented_boxes_are_scored_as_in_dotas_first_task(seed):
    random = np.random.default_rng(seed)
    rectangles = random.uniform((0, 0, 30, 12, -90), (150, 150, 60, 20, 90), (12, 5))
    corners = OrientedBoxes.from_rectangles(rectangles).corners + random.uniform(-2, 2, (12, 4, 2))
    difficult = np.arange(12) > 9
    guesses = OrientedBoxes.from_rectangles(
        rectangles[random.integers(0, 12, 25)] + random.normal(0, 3, (25, 5)) * (1, 1, 1, 0.3, 3)
    )
    truth = record(
        shapely.bounds(shapely.polygons(corners)), corners=corners.reshape(-1, 8).tolist(), difficult=difficult
    )
    scores = scores_of([truth], [Detections(guesses, np.linspace(0.9, 0.1, 25), np.zeros(25, int))])
    precision, recall = dota_task_1(shapely.polygons(corners), difficult, guesses.polygons)
    for key, steps in (("voc_mAP_11pt", 10), ("AP50", 100)):
        wanted = np.mean([precision[recall >= step / steps].max(initial=0) for step in range(steps + 1)])
        assert scores[key] == pytest.approx(100 * wanted)
    assert scores["geometry"] == "oriented" and "polygons" in format_scores(scores)


def test_a_crossing_box_is_a_miss_unless_the_labels_have_no_angles(caplog):
    label, crossing = (OrientedBoxes.from_rectangles(np.array([[50.0, 50, 60, 10, turn]])) for turn in (45, -45))
    detections = [Detections(crossing, np.ones(1), np.zeros(1, int))]
    assert scores_of([record(label.bounds, corners=label.values.tolist())], detections)["AP"] == 0
    assert scores_of([record(label.bounds)], detections)["voc_mAP"] == 100 and "upright bounds" in caplog.text


@given(seed=st.integers(0, 10**6))
def test_points_make_as_many_pairs_as_they_can_above_any_threshold(seed):
    random = np.random.default_rng(seed)
    detected, labelled = random.uniform(0, 5, (20, 2)), random.uniform(0, 5, (16, 2))
    partners = pair_points(detected, labelled, np.ones(16, bool))
    is_near = cdist(detected, labelled) <= 1
    paired = np.flatnonzero(partners >= 0)
    assert is_near[paired, partners[paired]].all() and len(set(partners[paired])) == len(paired)
    for count in range(1, 21):
        assert (paired < count).sum() == is_near[linear_sum_assignment(is_near[:count], maximize=True)].sum()


def as_points(places):
    return found(np.tile(np.array(places, float), 2)).with_shapes(
        Points.from_labels(np.tile(np.array(places, float), 2))
    )


def test_points_pass_over_difficult_labels_and_crowds():
    truth = record([(100, 0, 200, 50)], iscrowd=[1])
    truth["points"] = [{"point": [x, 10], "category_id": 0, "difficult": x == 14} for x in (10, 14, 60, 80)]
    scores = scores_of([truth], [as_points([(13, 10), (15, 10), (150, 20), (63, 14), (85.1, 10), (30, 40)])], radius=5)
    assert [scores[key] for key in ("objects", "detections", "hits", "radius")] == [3, 4, 2, "5 px"]
    assert (scores["F1"], scores["count_error"]) == pytest.approx((400 / 7, 100 / 3))


def test_a_radius_in_metres_follows_each_axis_of_the_ground(tmp_path, command):
    place = {"crs": "EPSG:32633", "transform": Affine(0.5, 0, 5e5, 0, -2, 5e6)}
    write_raster(tmp_path / "data/a.tif", np.ones((3, 100, 100), np.uint8), **place)
    write_files(tmp_path, {"data/labels.csv": "image,x,y,label\na.tif,20,20,tree\na.tif,70,70,tree\n"})
    write_files(tmp_path, {"found.csv": "image,x,y,label,score\na.tif,31,20,tree,0.9\na.tif,70,74,tree,0.8\n"})
    hits = {
        radius: rsd2.evaluate("data", detections="found.csv", radius=radius)["hits"] for radius in ("6m", "8m", 3, 4)
    }
    assert hits == {"6m": 1, "8m": 2, 3: 0, 4: 1}
    status, output, _ = command("evaluate", "data", "--detections", "found.csv", "--radius", "6m")
    assert status == 0 and "within 6 m" in output and "within 6 m" in (tmp_path / "rsd2-report.html").read_text()
    write_raster(tmp_path / "data/a.tif", np.ones((3, 100, 100), np.uint8))
    with pytest.raises(Rsd2Error, match=r"a\.tif: has no pixel size"):
        rsd2.evaluate("data", detections="found.csv", radius="6m")


def test_boxes_are_scored_by_their_centres_against_points_or_with_a_radius():
    boxes = found([(0, 0, 20, 20)])
    assert scores_of([{"points": [{"point": [12, 10], "category_id": 0}]}], [boxes])["F1"] == 100
    assert scores_of([record([(9, 9, 13, 13)])], [boxes], radius=2)["F1"] == 100


def test_upright_boxes_that_coco_repeats_as_polygons_stay_upright(tmp_path):
    data = write_files(tmp_path / "data", {"a.png": (50, 50), "a.txt": "10 35 35 10 40 15 15 40 ship 0"})
    detection = {"image_id": 1, "category_id": 1, "bbox": [10, 10, 30, 30], "score": 1}
    detection["segmentation"] = [[10, 10, 40, 10, 40, 40, 10, 40]]
    content = {"images": [{"id": 1, "file_name": "a.png"}], "categories": [{"id": 1, "name": "ship"}]}
    (tmp_path / "found.json").write_text(json.dumps(content | {"annotations": [detection]}))
    assert rsd2.evaluate(data, detections=tmp_path / "found.json")["hits"] == 1
