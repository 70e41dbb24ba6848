"""What a model of many resolutions does with a scene's pixel size."""

import pytest
import rasterio

from rsd2 import Rsd2Error
from tests.helpers import write_raster
from tests.scene.stand_in import paint, stand_in

SMALL, MEDIUM, LARGE = [10, 10, 12, 12], [20, 20, 24, 29], [40, 40, 90, 90]  # sides of 2, 6 and 50 px
LIMITS = "MODEL.GROUND_SIDES", [[2, 20], [2, 20]]


def scene(folder, metres):
    place = {
        "crs": "EPSG:32633",
        "transform": rasterio.Affine(metres, 0, 5e5, 0, -metres, 0),
    }
    return write_raster(folder / "a.tif", paint([SMALL, MEDIUM, LARGE], 100, 100), **(place if metres else {}))


@pytest.mark.parametrize(
    ("metres", "scale", "kept"),
    [
        (0.2, None, [LARGE]),
        (0.5, None, [MEDIUM]),
        (2, None, [SMALL, MEDIUM]),
        (2, 1, [SMALL, MEDIUM, LARGE]),
        (0, None, [SMALL, MEDIUM, LARGE]),
    ],
)
def test_what_cannot_be_of_that_size_is_left_out_and_the_user_is_told_once(tmp_path, caplog, metres, scale, kept):
    found = stand_in(*LIMITS, scale=scale, tile=95).detect(scene(tmp_path, metres))
    assert sorted(found.boxes.tolist()) == kept
    assert caplog.text.count(f"If its pixels are not of {metres} m, give --scale 1") == (len(kept) < 3)


def test_each_class_has_its_own_limits(tmp_path):
    path = scene(tmp_path, 1)
    (number,) = set(stand_in().detect(path).classes)
    limits = [[1, 3], [1, 3]]
    limits[number] = [10, 60]
    assert stand_in("MODEL.GROUND_SIDES", limits).detect(path).boxes.tolist() == [LARGE]


@pytest.mark.parametrize(
    ("metres", "scale", "seen"), [(0.1, None, 50), (0.2, None, 100), (3, None, 100), (0, None, 100), (0.1, 2, 200)]
)
def test_only_a_scene_that_is_finer_than_need_be_is_reduced(tmp_path, metres, scale, seen):
    detector = stand_in("INPUT.FINEST_PIXEL_SIZE", 0.2, scale=scale)
    found = detector.detect(scene(tmp_path, metres))
    assert detector.model.shapes == [(seen, seen)]
    assert max(found.boxes.tolist()) == pytest.approx(LARGE, abs=0.6)


@pytest.mark.parametrize(("metres", "seen"), [(0.25, 100), (0.45, 150), (0.61, 203), (0.7, 100), (0, 100)])
def test_a_scene_that_is_a_little_too_coarse_is_enlarged(tmp_path, metres, seen):
    detector = stand_in("INPUT.ENLARGED_PIXEL_SIZES", [0.3, 0.6])
    found = detector.detect(scene(tmp_path, metres))
    assert detector.model.shapes == [(seen, seen)]
    assert max(found.boxes.tolist()) == pytest.approx(LARGE, abs=0.6)


@pytest.mark.parametrize("limits", [[[1, 2]], [1, 2], [[1, 2], [3, 2]], [[1, 2], ["a", "b"]], [[1, 2], [1, 2, 3]]])
def test_wrong_limits_are_refused(limits):
    with pytest.raises(Rsd2Error, match=r"GROUND_SIDES needs \[least, largest\] for each of 2 classes"):
        stand_in("MODEL.GROUND_SIDES", limits)
