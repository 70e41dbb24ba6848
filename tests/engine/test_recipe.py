from pathlib import Path

import pytest

import rsd2
from rsd2.data.dataset import Dataset
from rsd2.engine.recipe import fit_to_data
from rsd2.structures.labels import Label, LabelledImage


def fitted(sides, *opts, config="default.yaml", image_side=1000):
    """The config for one image with nine square objects of the first side, and one, of another class, of each other."""
    labels = [Label(str(side), (0, 0, side, side)) for side in [sides[0]] * 8 + sides]
    image = LabelledImage(Path("a.png"), image_side, image_side, labels, {"train"})
    cfg = rsd2.load_config(config, opts)
    fit_to_data(cfg, Dataset(Path(), "coco", [*map(str, sides)], [image], []), ["MODEL.PIXEL_MEAN", *opts[::2]])
    return cfg.INPUT.SCALE, cfg.INPUT.SAMPLER.SIZE, cfg.SOLVER.IMS_PER_BATCH


@pytest.mark.parametrize(
    ("sides", "chosen"),
    [
        ([64], (1, 256, 8)),
        ([16], (2, 160, 20)),  # small crops, and more of them
        ([2], (3, 160, 20)),
        ([128], (0.5, 256, 8)),
        ([16, 160], (2, 320, 8)),  # the large class fits too
        ([40, 900], (1, 384, 8)),
    ],
)
def test_scale_and_crops_follow_the_objects(sides, chosen):
    assert fitted(sides) == chosen


def test_a_crop_is_no_larger_than_the_images_need():
    assert fitted([64], image_side=192) == (1, 192, 16)


def test_what_the_user_sets_stays():
    assert fitted([16], "INPUT.SCALE", 4) == (4, 256, 8)
    assert fitted([16], "INPUT.SAMPLER.SIZE", 96) == (2, 96, 8)
    assert fitted([16], "SOLVER.IMS_PER_BATCH", 3) == (2, 160, 3)


def test_only_detectors_that_can_rescale_are_fitted():
    assert fitted([16], config="DeformableRCNN/cpu.yaml")[:2] == (2, 160)
    assert fitted([16], config="EESRGAN/cpu.yaml")[0] == 1
