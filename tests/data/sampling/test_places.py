import numpy as np
import pytest
from PIL import Image

from rsd2.data.sampling.crops import CropSampler
from rsd2.structures.pyramid import Pyramid

SMALL = [300, 300, 316, 312]
LARGE = [240, 240, 390, 390]
MARK = 40, 530


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """A small object on a large one, and far from both a white mark that has no label."""
    path = tmp_path_factory.mktemp("places") / "a.png"
    pixels = np.zeros((600, 600), np.uint8)
    pixels[MARK[1] - 3 : MARK[1] + 3, MARK[0] - 3 : MARK[0] + 3] = 255
    Image.fromarray(pixels).save(path)
    objects = [{"bbox": box, "bbox_mode": 0, "category_id": number} for number, box in enumerate([SMALL, LARGE])]
    return [{"file_name": str(path), "width": 600, "height": 600, "annotations": objects}]


def sampler(records, **settings):
    return CropSampler(records, size=144, scale=2, pyramid=Pyramid(2), flip=True, rotation_step=90, **settings)


def test_a_stage_may_keep_to_the_finest_level(records):
    crops = sampler(records, hard=0.5, background=0.5)
    crops.places.coarsest = 0
    assert {crops[index]["level"] for index in range(20)} == {0}


def test_each_level_learns_its_own_objects_and_level_1_where_the_small_ones_are(records):
    crops = [sampler(records, hard=0.5)[index] for index in range(60)]
    fine, coarse = ([crop for crop in crops if crop["level"] == level] for level in (0, 1))
    assert len(fine) > 15 and len(coarse) > 15
    for crop in fine:  # the large object is background
        assert crop["instances"].gt_classes.tolist() == [0] and not len(crop["ignore_boxes"])
    for crop in coarse:
        assert 0 not in crop["instances"].gt_classes
        assert len(crop["visible_boxes"]) == len(crop["ignore_boxes"]) + len(crop["instances"])
        assert crop["visible_sides"].min() == pytest.approx((16 * 12) ** 0.5 * 2 / 3)


def test_a_false_positive_brings_crops_of_its_place_ever_more_often(records):
    crops = sampler(records, hard=0.8, background=1)
    seen = next(crop for crop in map(crops.__getitem__, range(999)) if (crop["image"][0] > 200).sum() > 8)
    y, x = np.argwhere(seen["image"][0].numpy() > 200).mean(axis=0) + 0.5
    crops.places.hard_places.add([seen], [(0, 0, x, y)])
    np.testing.assert_allclose(crops.places.hard_places.draw()[2], MARK, atol=1.5)
    for progress in (0, 0.5, 1):
        crops.places.hard_places.set_progress(progress)
        close = [crop for crop in map(crops.__getitem__, range(100)) if crop["level"] == 0]
        assert len(close) == pytest.approx(80 * progress, abs=12 * bool(progress))
        assert all(crop["image"].max() == 255 for crop in close)


def test_without_turns_a_crop_is_the_right_way_up(records):
    crops = sampler(records, hard=0.5)
    crops.turns = False
    for index in range(10):
        to_image = crops[index]["origin"][1]
        assert to_image[0, 0] == to_image[1, 1] > 0 == to_image[0, 1]


@pytest.mark.parametrize("background", [0, 1])
def test_a_folders_weight_multiplies_its_share(records, background):
    heavy = records[0] | {"folder": 1, "folder_weight": 4}
    places = sampler([records[0], heavy, heavy], background=background).places
    np.random.seed(0)
    assert np.mean([places.choose(144, 2).number > 0 for _ in range(1000)]) == pytest.approx(0.8, abs=0.04)
