"""Where `suggest` puts plots, and how large they are."""

import numpy as np
import pytest
import shapely

import rsd2
from rsd2.survey import suggesting
from tests.helpers import UTM, write_raster
from tests.survey.ground import SQUARES, draw_in_gis, layer, rows, truth, write_scene


def field(tmp_path, squares, side=1536, **profile):
    """A survey of faintly noisy ground with bright squares."""
    pixels = np.random.default_rng(0).integers(60, 80, (3, side, side), np.uint8)
    for x1, y1, x2, y2 in squares:
        pixels[:, y1:y2, x1:x2] = 250
    return rsd2.Survey.create(tmp_path / "s.gpkg", write_raster(tmp_path / "a.tif", pixels, **UTM, **profile))


@pytest.mark.parametrize("frame", ["utm", "photo"])
def test_plots_never_overlap_even_across_sheets_and_end_when_the_ground_is_used_up(tmp_path, frame):
    images = [write_scene(tmp_path / f"{columns}.tif", frame, columns) for columns in (0, 250)]
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", images)
    survey.label(first := survey.suggest(1)[0], truth(first))
    assert 4 < len(survey.suggest(500)) < 200
    plots = layer(survey, "plots")
    for _, own in plots.groupby("image_path") if frame == "photo" else [(None, plots)]:
        assert own.union_all().area == pytest.approx(own.area.sum())
    assert all(shapely.box(0, 0, 400, 300).covers(plot.shape) for plot in survey.plots)


@pytest.mark.parametrize("nodata", [0, 255])
def test_no_plot_lies_on_nodata(tmp_path, nodata):
    pixels = np.random.default_rng(0).integers(1, 255, (3, 1024, 1024), np.uint8)
    pixels[:, :, 400:] = nodata
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", write_raster(tmp_path / "a.tif", pixels, nodata=nodata, **UTM))
    plots = survey.suggest(30)
    assert len(plots) >= 4 and max(plot.bounds[2] for plot in plots) <= 400


def test_the_first_plots_find_rare_objects_and_varied_ground(tmp_path):
    pixels = np.random.default_rng(0).integers(60, 80, (3, 1536, 1536), np.uint8)
    pixels[0, :, 1200:] += 120  # red fields
    pixels[2, 1200:] += 120  # water
    pixels[:, 300:314, 700:714] = 250
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", write_raster(tmp_path / "a.tif", pixels, **UTM))
    plots = survey.suggest(8)
    assert plots[0].shape.contains(shapely.Point(707, 307))
    assert len({(plot.shape.centroid.x > 1200, plot.shape.centroid.y > 1200) for plot in plots}) >= 3


@pytest.mark.parametrize(("size", "spacing", "side"), [(10, 100, 75), (40, 100, 300), (10, 14, 63)])
def test_a_plots_size_follows_the_objects(tmp_path, size, spacing, side):
    squares = [(x, y, x + size, y + size) for x in range(0, 1400, spacing) for y in range(0, 200, spacing)]
    survey = field(tmp_path, squares)
    plot = survey.add_plot("a.tif", (0, 0, 196, 196))
    survey.label(plot, truth(plot, squares=squares))
    assert {plot.bounds[2] - plot.bounds[0] for plot in survey.suggest(3)} == {side}


def test_doubtful_detections_go_before_sure_ones_and_plots_shrink_where_they_are_crowded(tmp_path):
    survey = field(tmp_path, [])
    corners = [(x, y) for x in range(0, 60, 20) for y in range(0, 60, 20)]
    groups = [(200, 200, 0.97), (1200, 300, 0.45), (700, 700, 0.97)]
    found = [(left + x, top + y, score) for left, top, score in groups for x, y in corners]
    found += [(x, y, 0.6) for x in range(100, 400, 15) for y in range(1100, 1400, 15)]
    shapes = [shapely.Point(UTM["transform"] @ (x, y)).buffer(2, cap_style="square") for x, y, _ in found]
    draw_in_gis(survey, "detections", shapes, label="car", score=[score for *_, score in found], image_path="a.tif")
    plots = survey.suggest(9)
    assert plots[0].shape.contains(shapely.Point(1220, 320)) or plots[0].bounds[1] > 1000
    assert any(plot.shape.contains(shapely.Point(1220, 320)) for plot in plots)
    assert not any(plot.shape.contains(shapely.Point(720, 720)) for plot in plots)
    assert max(shapely.contains_xy(plot.shape, np.array(found)[:, :2]).sum() for plot in plots) <= 30


def test_the_model_fills_the_preview_and_leaves_the_map_alone(survey, blobs):
    survey.predict(**blobs[0])
    waiting = survey.add_plot("imagery/a.tif", (0, 0, 60, 60))
    mapped = rows(survey, "detections")
    plots = survey.suggest(2)
    assert rows(survey, "detections") == mapped and not rows(survey, "labels")
    assert len(layer(survey, "preview")) == len(SQUARES)
    with survey.file.reading() as layers:
        for plot in (waiting, *plots):
            assert len(layers.detections(plot.sheet, plot.shape).ids) == len(truth(plot)) > 0
    survey.predict(**blobs[0])
    assert not rows(survey, "preview")


def test_a_large_survey_is_sampled(tmp_path, monkeypatch):
    survey = field(tmp_path, [], 4096, tiled=True)
    windows = []
    measure = suggesting.Appearance.of
    monkeypatch.setattr(suggesting, "_MOST_PATCHES", 5)
    monkeypatch.setattr(suggesting.Appearance, "of", lambda raster, w: windows.append(w) or measure(raster, w))
    assert len(survey.suggest(4)) == 4 and len(set(windows)) == 5


def test_a_seed_repeats_its_choice(tmp_path):
    choices = [
        [plot.bounds for plot in field(tmp_path / str(number), []).suggest(5, seed=seed)]
        for number, seed in enumerate((1, 1, 2))
    ]
    assert choices[0] == choices[1] != choices[2]
