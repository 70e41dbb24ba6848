"""Scenes that are labelled in part, and one scene split by blocks."""

from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine

import rsd2
from rsd2.config.loading import load_config
from rsd2.data.benchmarks.chips import cut_chips
from rsd2.data.blocks import split_by_blocks
from rsd2.data.catalog import load_registered
from rsd2.data.dataset import read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.sampling.crops import CropSampler
from rsd2.data.targets.masks import Masks
from rsd2.io.labels.coverage import within
from rsd2.io.labels.options import ReadOptions
from rsd2.scene.detector import Detector
from rsd2.structures.labels import Label, LabelledImage
from tests.helpers import ROOT, TINY, problem_kinds, write_files, write_raster

UTM = "EPSG:32633"
NORTH_UP = Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)
SIDE = 1600
PATCH = shapely.Polygon([(100, 100), (500, 100), (500, 300), (300, 500), (100, 500)])
INSIDE = [(x, y, x + 20, y + 20) for x in range(120, 380, 70) for y in range(120, 380, 70)]
OUTSIDE = [(495, 150, 525, 170), (1400, 1400, 1420, 1420)]  # the first reaches in


def save(path, shapes, crs=UTM, **fields):
    frame = geopandas.GeoDataFrame(fields, geometry=list(shapes), crs=UTM)
    frame.set_geometry(frame.affine_transform(NORTH_UP.to_shapely())).to_crs(crs).to_file(path)
    return path


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A scene that is black within the patch and white outside it, and the patch in longitude and latitude."""
    folder = tmp_path_factory.mktemp("survey")
    (folder / "data").mkdir()
    y, x = np.mgrid[:SIDE, :SIDE] + 0.5
    pixels = np.where((x > 100) & (y > 100) & (x < 500) & (y < 500) & (x + y <= 800), 0, 255).astype(np.uint8)
    write_raster(folder / "data" / "scene.tif", np.stack([pixels] * 3), crs=UTM, transform=NORTH_UP, tiled=True)
    boxes = INSIDE + OUTSIDE
    save(folder / "data" / "cars.gpkg", shapely.box(*np.transpose(boxes)), label=["car"] * len(boxes))
    return folder / "data", save(folder / "patch.geojson", [PATCH], 4326)


def test_inspect_counts_what_is_inside_and_warns_with_no_area(survey):
    data, area = survey
    summary = rsd2.inspect(data, area=area)
    assert (summary["objects"], summary["ignored_regions"]) == (16, 1)
    assert summary["area_share"] == pytest.approx(PATCH.area / SIDE**2, rel=1e-3)
    assert summary["problem_counts"] == {"outside the area": 1}
    assert rsd2.inspect(data)["problem_counts"] == {"partly labelled": 1}


def test_labels_all_over_a_scene_are_no_cause_to_warn(tmp_path):
    places = np.random.default_rng(0).integers(0, SIDE - 20, (12, 2))
    rows = "".join(f"a.tif,{x},{y},{x + 20},{y + 20}\n" for x, y in places)
    write_raster(tmp_path / "a.tif", np.zeros((1, SIDE, SIDE), np.uint8))
    assert problem_kinds(read_dataset(write_files(tmp_path, {"l.csv": f"image,xmin,ymin,xmax,ymax\n{rows}"}))) == []


def test_sheets_outside_are_left_out_and_empty_ones_inside_are_background(tmp_path):
    for number in range(3):
        place = NORTH_UP @ Affine.translation(100 * number, 0)
        write_raster(tmp_path / f"{number}.tif", np.zeros((1, 100, 100), np.uint8), crs=UTM, transform=place)
    save(tmp_path / "cars.gpkg", [shapely.box(5, 5, 9, 9), shapely.box(205, 5, 209, 9)])
    area = save(tmp_path / "x.gpkg", [shapely.box(0, 0, 150, 100)])
    dataset = read_dataset(tmp_path, ReadOptions(area=str(area)))
    assert [(image.path.name, len(image.labels)) for image in dataset.images] == [("0.tif", 1), ("1.tif", 0)]
    assert problem_kinds(dataset) == ["outside the area"]
    with pytest.raises(rsd2.Rsd2Error, match="lies over none"):
        rsd2.inspect(tmp_path, area=save(tmp_path / "x.gpkg", [shapely.box(0, 500, 150, 600)]))


@pytest.mark.parametrize("options", [{}, {"rotation_step": 0, "scale_jitter": 2, "flip": True}])
def test_no_crop_shows_what_is_outside(survey, options):
    dataset = read_dataset(survey[0], ReadOptions(area=str(survey[1])))
    records = to_dicts(dataset.images, dataset.classes)
    records[0]["labelled_area"] = PATCH
    sampler = CropSampler(records, size=128, background=0.5, masks=Masks("boxes"), **options)
    crops = [sampler[index] for index in range(60)]
    images = np.stack([crop["image"][0] for crop in crops])
    is_unknown = np.stack([crop["sem_seg"] == 255 for crop in crops])
    assert images.max() == 127
    assert (images == 0).mean() > 0.85 and (images == 0).any(axis=(1, 2)).all()
    assert is_unknown.any() and (is_unknown != (images > 63)).mean() < 0.002


def test_nothing_outside_is_a_false_positive_or_a_miss(survey, tmp_path):
    rows = [(*box, 0.5) for box in INSIDE] + [(800, 800, 820, 820, 0.9), (490, 250, 530, 270, 0.9)]
    text = "image,xmin,ymin,xmax,ymax,score\n" + "".join(f"scene.tif,{','.join(map(str, row))}\n" for row in rows)
    saved = write_files(tmp_path, {"found.csv": text}) / "found.csv"
    assert rsd2.evaluate(survey[0], detections=saved, area=survey[1])["voc_mAP"] == 100
    assert rsd2.evaluate(survey[0], detections=saved, area=survey[1], split="val")["voc_mAP"] == 100
    assert rsd2.evaluate(survey[0], detections=saved)["voc_mAP"] < 90


@settings(max_examples=15)
@given(seed=st.integers(0, 999), count=st.integers(30, 400), spread=st.integers(600, 2900), has_area=st.booleans())
def test_blocks_share_no_object_and_no_ground(seed, count, spread, has_area):
    corners = np.random.default_rng(seed).uniform(0, spread, (count, 2)).tolist()
    labels = [Label("ab"[n % 2], (x, y, x + 24, y + 12), where=n) for n, (x, y) in enumerate(corners)]
    image = LabelledImage(Path("scene.tif"), 3000, 3000, labels)
    ground = shapely.box(0, 0, spread + 50, spread + 50) if has_area else shapely.box(0, 0, 3000, 3000)
    (train,), (val,) = split_by_blocks(within(image, ground) if has_area else image, 0.2).values()
    assert (train.area & val.area).area < 1e-6
    assert train.area.area + val.area.area > 0.995 * ground.area
    assert not {label.where for label in train.labels} & {label.where for label in val.labels}
    assert len(train.labels) + len(val.labels) > 0.95 * count and 0.08 < len(val.labels) / count <= 0.3
    for own, other in ((train, val), (val, train)):  # but where two objects overlap
        seen = [(shapely.box(*label.box) & other.area).area for label in own.labels]
        assert sum(seen) < 0.01 * len(seen) * 24 * 12


def test_a_small_image_and_a_scene_whose_config_says_so_are_not_split(survey):
    assert split_by_blocks(LabelledImage(Path("a.png"), 600, 600, [Label("a", box) for box in INSIDE]), 0.2) is None
    load_config("Fusion/cpu.yaml", ["DATASETS.FOLDER.PATH", str(survey[0]), "DATASETS.FOLDER.SPLIT", "images"])
    ((record,), _) = load_registered("folder_train")
    assert len(record["annotations"]) == 18 and "labelled_area" not in record
    assert [len(image.labels) for image in read_dataset(survey[0]).split("trainval")] == [18]


def test_a_chip_is_on_one_side_of_the_blocks(survey):
    dataset = read_dataset(survey[0])
    chips = cut_chips(dataset)
    assert [len(chips.split(name)) for name in ("train", "val")] == [
        len(dataset.split(name)[0].labels) for name in ("train", "val")
    ]


def test_a_run_keeps_its_area_and_its_model_never_follows_it(survey, tmp_path, monkeypatch):
    data, area = survey
    windows = []
    sample = Detector.sample
    monkeypatch.setattr(Detector, "sample", lambda self, *args: windows.append(args[1]) or sample(self, *args))
    monkeypatch.chdir(area.parent)
    opts = [*TINY, "SOLVER.MAX_ITER", 1, "MODEL.FUSION.WIDTHS", "[32, 32, 32]", "INPUT.SCALE", 1.0]
    run = rsd2.train(data, tmp_path, area=area.name, opts=opts, config_file="Fusion/cpu.yaml")
    monkeypatch.chdir(tmp_path)
    held_out = len(read_dataset(data, ReadOptions(area=str(area))).split("val")[0].labels)
    assert run.scores["per_class"]["car"]["objects"] == held_out > 0
    assert rsd2.train(data, tmp_path, resume=True).scores["per_class"]["car"]["objects"] == held_out
    assert windows and all(PATCH.intersects(shapely.box(*window.bounds)) for window in windows)
    load_config(tmp_path / "config.yaml")
    assert PATCH.buffer(0.1).contains(load_registered("folder_train")[0][0]["labelled_area"])
    assert load_config(run.model).DATASETS.FOLDER.AREA == ""


def test_a_model_that_trained_within_an_area_is_not_scored_on_the_unlabelled_rest(survey, tmp_path):
    data, area = survey[:2]
    start = ROOT / "tests/stored/version_1/model_final.pth"
    run = rsd2.train(data, tmp_path / "run", area=area, start_from=start, opts=[*TINY, "SOLVER.MAX_ITER", 1])
    with pytest.raises(rsd2.Rsd2Error, match="Give that as --area"):
        rsd2.evaluate(data, run.model)
    assert rsd2.evaluate(data, run.model, area=area)["objects"] == run.scores["objects"] > 0
