from collections import Counter

import cv2
import numpy as np
import pytest
import torch
from detectron2.structures import BoxMode
from hypothesis import assume, given
from hypothesis import strategies as st
from PIL import Image

from rsd2 import Rsd2Error
from rsd2.data.augmentations.transforms import ColorJitter
from rsd2.data.resizing import Resizing
from rsd2.data.sampling.crops import CropSampler
from rsd2.io.rasters.raster import PixelSettings
from tests.helpers import write_raster


def record(path, *objects):
    with Image.open(path) as image:
        width, height = image.size
    annotations = [{"bbox_mode": BoxMode.XYXY_ABS, "category_id": 0} | item for item in objects]
    return {"file_name": str(path), "width": width, "height": height, "annotations": annotations}


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    """A white ellipse with a box, and a white triangle with an outline too."""
    folder, triangle = tmp_path_factory.mktemp("shapes"), [180, 140, 220, 150, 190, 170]
    y, x = np.mgrid[:300, :400] + 0.5
    Image.fromarray(np.uint8(((x - 200) / 24) ** 2 + ((y - 150) / 12) ** 2 < 1) * 255).save(folder / "ellipse.png")
    filled = cv2.fillPoly(np.zeros((2400, 3200), np.uint8), [np.reshape(triangle, (3, 2)) * 8], 255)
    Image.fromarray(filled).reduce(8).save(folder / "triangle.png")
    return [
        record(folder / "ellipse.png", {"bbox": [176, 138, 48, 24], "bbox_mode": BoxMode.XYWH_ABS}),
        record(folder / "triangle.png", {"bbox": [180, 140, 220, 170], "segmentation": [triangle]}),
    ]


@given(index=st.integers(0, 10**6), scale=st.sampled_from([0.4, 0.75, 1, 2]), step=st.sampled_from([0, 18, 90, 360]))
def test_boxes_follow_their_objects(shapes, index, scale, step):
    sample = CropSampler(
        shapes, size=2 * int(64 * scale), scale=scale, scale_jitter=1.1, flip=True, rotation_step=step
    )[index]
    rows, columns = np.nonzero(sample["image"][0].numpy() > 128)
    (box,) = sample["instances"].gt_boxes.tensor.tolist()
    assert box == pytest.approx([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1], abs=1.5 + scale)


@given(index=st.integers(0, 10**6))
def test_boxes_follow_their_objects_when_stretched_distant_and_freely_turned(shapes, index):
    settings = {"aspect_jitter": 1.5, "distant": 0.5, "free_turns": 0.5, "rotation_step": 90, "flip": True}
    sample = CropSampler(shapes, size=300, scale=1.5, **settings)[index]
    rows, columns = np.nonzero(sample["image"][0].numpy() > 128)
    (box,) = sample["instances"].gt_boxes.tensor.tolist()
    assert box == pytest.approx([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1], abs=3)


def sizes_of_boxes(records, **settings):
    """Widths and heights (N, 2), over 60 crops that hold the whole image."""
    sampler = CropSampler(records, size=520, **settings)
    boxes = torch.cat([sampler[index]["instances"].gt_boxes.tensor for index in range(60)])
    return (boxes[:, 2:] - boxes[:, :2]).numpy()


def test_stretching_keeps_the_area(shapes):
    width, height = sizes_of_boxes(shapes[:1], aspect_jitter=1.5).T
    assert width * height == pytest.approx(48 * 24, rel=1e-4)
    assert [min(width / height), max(width / height)] == pytest.approx([2 / 1.5, 2 * 1.5], rel=0.1)


def test_a_share_of_the_crops_is_distant_and_their_specks_are_not_learnt(shapes):
    widths = sizes_of_boxes(shapes[:1], distant=0.5)[:, 0]
    assert len(widths) == 60 and 20 < (widths < 47.9).sum() < 40 and 16 <= widths.min() < 20
    sides = sizes_of_boxes(shapes[:1], distant=1, scale=0.5).prod(axis=1) ** 0.5
    assert 15 < len(sides) < 45 and sides.min() >= 28 / 3


def test_only_outlined_objects_are_turned_freely(shapes):
    boxed, outlined = (sizes_of_boxes([image], rotation_step=90, free_turns=0.5).max(axis=1) for image in shapes)
    assert boxed == pytest.approx(48, abs=1e-3)
    assert 20 < (abs(outlined - 40) < 1e-3).sum() < 40


def test_the_side_from_which_a_class_has_labels_follows_the_scale(shapes):
    image = shapes[0] | {"unlabelled_classes": {1: 10.0, 2: np.inf}}
    assert CropSampler([image], size=64, scale=2)[0]["unlabelled_classes"] == {1: 20, 2: np.inf}


@pytest.mark.parametrize("setting", [{"aspect_jitter": 0.5}, {"distant": 2}, {"free_turns": -1}])
def test_a_setting_out_of_range_is_refused(shapes, setting):
    with pytest.raises(Rsd2Error, match=next(iter(setting)).upper()):
        CropSampler(shapes, size=64, **setting)


@given(index=st.integers(0, 10**6))
def test_a_loose_box_keeps_its_margin_around_the_turned_outline(shapes, index):
    loose = shapes[1] | {"annotations": [shapes[1]["annotations"][0] | {"bbox": [174, 134, 226, 176]}]}
    sample = CropSampler([loose], size=160, flip=True, rotation_step=0)[index]
    inner = CropSampler(shapes[1:], size=160, flip=True, rotation_step=0)[index]["instances"].gt_boxes.tensor
    outer = sample["instances"].gt_boxes.tensor
    assume(len(inner) == len(outer) == 1 and min(inner.min(), outer.min()) > 0 and max(inner.max(), outer.max()) < 160)
    sides = [(box[0, 2:] - box[0, :2]).tolist() for box in (outer, inner + torch.tensor([-6, -6, 6, 6]))]
    assert sides[0] == pytest.approx(sides[1], abs=1e-3)


@pytest.mark.parametrize("scale", [0.3, 0.75, 2])
def test_pixels_and_boxes_agree_to_a_fraction_of_a_pixel(shapes, scale):
    sampler = CropSampler(shapes[:1], size=2 * int(45 * scale), scale=scale, flip=True, rotation_step=90)
    for sample in map(sampler.__getitem__, range(8)):
        moments = cv2.moments(sample["image"][0].numpy())
        centroid = moments["m10"] / moments["m00"] + 0.5, moments["m01"] / moments["m00"] + 0.5
        assert sample["instances"].gt_boxes.get_centers()[0].tolist() == pytest.approx(centroid, abs=0.15)


@pytest.mark.parametrize(("shortest", "longest", "factor"), [(150, 256, 0.5), (240, 256, 0.64)])
def test_a_resized_image_lies_whole_in_a_crop_of_the_longest_side(shapes, shortest, longest, factor):
    sampler = CropSampler(shapes[:1], size=longest, resizing=Resizing(shortest, longest), background=1)
    for sample in map(sampler.__getitem__, range(4)):
        assert (sample["image"][0] != 127).sum() == pytest.approx(400 * 300 * factor**2, rel=0.02)
        assert sample["instances"].gt_boxes.area().tolist() == pytest.approx([48 * 24 * factor**2])


def test_a_sample_depends_on_its_index_alone(shapes):
    first, second = (CropSampler(shapes, size=64, rotation_step=0, augmentations=[ColorJitter(0.3)]) for _ in range(2))
    assert not torch.equal(first[6]["image"], second[5]["image"])
    assert torch.equal(first[5]["image"], second[5]["image"])


def test_classes_are_drawn_evenly(shapes):
    common = shapes[0] | {"annotations": shapes[0]["annotations"] * 30}
    rare = shapes[1] | {"annotations": [shapes[1]["annotations"][0] | {"category_id": 1}]}
    sampler = CropSampler([common, rare], size=64)
    assert 70 < Counter(int(sampler[i]["instances"].gt_classes[0]) for i in range(200))[1] < 130


def test_crowds_and_slivers_are_ignored_and_an_image_smaller_than_the_crop_is_whole(shapes):
    objects = [{"bbox": [10, 10, 30, 30]}, {"bbox": [50, 50, 90, 90], "iscrowd": 1}, {"bbox": [-2000, 0, 10, 10]}]
    sample = CropSampler([record(shapes[0]["file_name"], *objects)], size=400, background=1)[0]
    assert sample["instances"].gt_boxes.area().tolist() == pytest.approx([400])
    assert sample["ignore_boxes"].area().tolist() == pytest.approx([1600, 100])


@pytest.mark.parametrize(
    ("bands", "image_format", "order"), [(1, "BGR", [0]), (3, "BGR", [2, 1, 0]), (6, "BGR", [0, 1, 2, 3, 4, 5])]
)
def test_any_number_of_bands_and_no_objects(tmp_path, bands, image_format, order):
    path = write_raster(
        tmp_path / "a.tif", np.arange(bands, dtype=np.uint8)[:, None, None].repeat(200, 1).repeat(200, 2)
    )
    empty = {"file_name": str(path), "width": 200, "height": 200}
    sample = CropSampler([empty], size=32, scale=0.4, pixels=PixelSettings(bands), image_format=image_format)[0]
    assert (sample["image"][:, 16, 16].tolist(), len(sample["instances"])) == (order, 0)
