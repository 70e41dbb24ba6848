from pathlib import Path

import numpy as np
import pytest

from rsd2 import Rsd2Error
from rsd2.data.dataset import Dataset
from rsd2.data.dicts import require_usable_labels, to_dicts
from rsd2.data.summary import format_summary, summarize
from rsd2.structures.detections import Detections
from rsd2.structures.labels import Label, LabelledImage, box_label, point_label
from rsd2.structures.upright import UprightBoxes
from tests.evaluation.cases import scores_of
from tests.helpers import write_files

CLASSES = ["car", "bus", "tree"]
CAR = Label("car", (10, 10, 30, 30))
BUS = box_label("bus", (40, 20, 80, 30), 30)
TREE = point_label("tree", 5, 60)
REGION = Label("", (100, 0, 200, 100), kind="ignored")


def image_with(*labels, path=Path("a.png")):
    image = LabelledImage(path, 200, 100)
    image.add(labels)
    return image


def test_an_ignored_region_excuses_detections_of_every_class():
    boxes = np.array([(110, 10, 130, 30), (150, 50, 170, 70), CAR.box, BUS.box])
    detections = [Detections(UprightBoxes(boxes), np.array([0.9, 0.9, 0.5, 0.5]), np.array([0, 1, 0, 1]))]
    with_region = scores_of(to_dicts([image_with(CAR, BUS, REGION)], CLASSES), detections, CLASSES)
    without = scores_of(to_dicts([image_with(CAR, BUS)], CLASSES), detections, CLASSES)
    assert (with_region["voc_mAP"], without["voc_mAP"]) == (100, 50)


def test_the_stock_mapper_sees_the_boxes_alone(tmp_path):
    from detectron2.data import DatasetMapper

    path = write_files(tmp_path, {"a.png": (200, 100)}) / "a.png"
    (record,) = to_dicts([image_with(CAR, BUS, TREE, REGION, path=path)], CLASSES)
    instances = DatasetMapper(is_train=True, augmentations=[], image_format="RGB")(record)["instances"]
    assert np.allclose(instances.gt_boxes.tensor, [CAR.box, BUS.box])
    assert record["annotations"][1]["corners"] == BUS.corners
    assert record["points"] == [{"point": [5, 60], "category_id": 2}]


@pytest.mark.parametrize(("label", "cause"), [(TREE, "are points"), (CAR._replace(crowd=True), "are crowds")])
def test_labels_that_teach_no_box_are_refused(label, cause):
    require_usable_labels(to_dicts([image_with(label, BUS)], CLASSES), takes_points=False)
    with pytest.raises(Rsd2Error, match=cause):
        require_usable_labels(to_dicts([image_with(label, REGION)], CLASSES), takes_points=False)


def test_the_summary_says_what_training_skips():
    image = image_with(CAR._replace(crowd=True), BUS, TREE, REGION)
    summary = summarize(Dataset(Path(), "csv", CLASSES, [image], []))
    assert summary.items() >= {"objects": 3, "rotated": 1, "points": 1, "crowds": 1, "ignored_regions": 1}.items()
    assert format_summary(summary).count("training and scoring skip them") == 2
    assert "only a model of points learns them" in format_summary(summary)
