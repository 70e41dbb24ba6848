from pathlib import Path

import pytest
import shapely
from shapely import affinity

import rsd2
from rsd2.config.overrides import Draft
from rsd2.data.dataset import Dataset
from rsd2.recipe.fitting import fit_to_data
from rsd2.structures.labels import Label, LabelledImage, polygon_of


@pytest.fixture(autouse=True)
def three_bands(monkeypatch):
    monkeypatch.setattr("rsd2.recipe.fitting._channels", lambda images: 3)  # these images have no files


def fitted(sides, *opts, config="Fusion/tuned.yaml", image_side=1000):
    """The config for one image with nine square objects of the first side, and one, of another class, of each other."""
    labels = [Label(str(side), (0, 0, side, side)) for side in [sides[0]] * 8 + sides]
    image = LabelledImage(Path("a.png"), image_side, image_side, labels, {"train"})
    cfg = rsd2.load_config(config, opts)
    fit_to_data(Draft(cfg, opts[::2]), Dataset(Path(), "coco", [*map(str, sides)], [image], []))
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


def pyramid(labels, *opts):
    image = LabelledImage(Path("a.png"), 5000, 5000, labels, {"train"})
    cfg = rsd2.load_config("CoarseToFine/cpu.yaml", opts)
    classes = sorted({label.name for label in labels})
    fit_to_data(Draft(cfg, opts[::2]), Dataset(Path(), "coco", classes, [image], []))
    return cfg


def squares(*counts_and_sides):
    return [Label(str(side), (0, 0, side, side)) for count, side in counts_and_sides for _ in range(count)]


@pytest.mark.parametrize(
    ("objects", "scale", "levels", "crop", "overlap"),
    [
        ([(50, 12)], 1.5, 2, 88, 64),
        ([(50, 12), (50, 300)], 1.5, 3, 88, 562),  # the small class sets the scale, and the large one the levels
        ([(50, 12), (50, 40), (1, 2)], 1.5, 2, 88, 75),  # one stray label sets neither
        ([(50, 2)], 1.8, 2, 88, 64),
        ([(50, 30)], 1, 2, 136, 64),
        ([(50, 640)], 0.08, 2, 160, 64),
    ],
)
def test_a_pyramid_follows_the_objects(objects, scale, levels, crop, overlap):
    cfg = pyramid(squares(*objects))
    assert (scale, levels) == (cfg.INPUT.SCALE, cfg.INPUT.PYRAMID.LEVELS)
    assert (crop, overlap) == (cfg.INPUT.SAMPLER.SIZE, cfg.TEST.OVERLAP)


@pytest.mark.parametrize(
    ("outline", "step"),
    [(None, 90), ([[0, 0, 20, 0, 20, 20, 0, 20]], 90), ([[10, 0, 20, 10, 10, 20, 0, 10]], 0), ({"counts": []}, 90)],
)
def test_crops_turn_by_any_angle_only_where_outlines_tell_the_boxes(outline, step):
    shape = {"outline": polygon_of(outline)} if isinstance(outline, list) else {"mask": outline}
    assert step == pyramid([Label("a", (0, 0, 20, 20), **shape)] * 5).INPUT.SAMPLER.ROTATION_STEP


def test_level_1_is_coarser_where_it_would_have_most_pixels_and_no_large_objects():
    objects = [(50, 12)], [(50, 20)], [(50, 12), (50, 300)]
    assert [pyramid(squares(*kind)).INPUT.PYRAMID.STEP for kind in objects] == [4, 3, 3]
    assert pyramid(squares((50, 12)), "INPUT.PYRAMID.SIDES", [20.0, 60.0]).INPUT.PYRAMID.STEP == 3


def test_a_network_of_a_coarser_stride_sees_larger_objects():
    cfg = pyramid(squares((50, 12)), "MODEL.FUSION.IN_FEATURES", ["s8", "s16"])
    assert (cfg.INPUT.SCALE, cfg.INPUT.SAMPLER.SIZE) == (2.52, 144)


@pytest.mark.parametrize(("width", "geometry", "limit"), [(5, "oriented", 8), (30, "oriented", 0), (5, "upright", 0)])
def test_only_very_thin_oriented_objects_are_traced(width, geometry, limit):
    outline = affinity.rotate(shapely.box(200, 200, 500, 200 + width), 30)
    assert limit == pyramid([Label("a", outline.bounds, outline)] * 5, "MODEL.GEOMETRY", geometry).MODEL.MOST_ASPECT


def test_two_views_are_for_images_that_are_hardly_enlarged_and_an_override_wins():
    def views(side, *opts):
        model = pyramid(squares((50, side)), *opts).MODEL
        return list(model.FUSION.TEST_SCALES), model.CLOSER_THRESHOLD

    assert views(16) == ([1.15], 0.04)
    assert views(60) == ([0.8, 1.25], 0.02)
    assert views(60, "MODEL.FUSION.TEST_SCALES", [1.0], "MODEL.CLOSER_THRESHOLD", 0.1) == ([1.0], 0.1)


def test_a_detector_without_a_pyramid_trains_on_one_level():
    assert pyramid(squares((9, 16)), "MODEL.META_ARCHITECTURE", "FusionDetector").INPUT.PYRAMID.LEVELS == 1
