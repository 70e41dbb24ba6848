import csv
import json
import logging
import shutil

import geopandas
import numpy as np
import pyogrio
import pytest
import shapely
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from pycocotools.coco import COCO
from rasterio import Affine

import rsd2
from rsd2.cli import main
from rsd2.data.dataset import read_dataset
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
from tests.helpers import rows_of, write_files, write_raster

UTM = "EPSG:32633"
NORTH_UP = Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)
OUTPUTS = ["out.csv", "out.json", "out.geojson", "out.gpkg", "yolo", "dota"]
WIDTH, HEIGHT = 200, 100
BOX = {"bbox": [10, 20, 30, 40]}


def make_data(folder, annotations, names=("véhicule", "=ship"), images=("a.tif",), transform=NORTH_UP, crs=UTM):
    """A COCO folder. All its images show the same ground."""
    for number, image in enumerate(images):
        (folder / image).parent.mkdir(parents=True, exist_ok=True)
        write_raster(folder / image, np.full((1, HEIGHT, WIDTH), number, np.uint8), crs=crs, transform=transform)
    content = {
        "images": [{"id": number, "file_name": image} for number, image in enumerate(images)],
        "categories": [{"id": number, "name": name} for number, name in enumerate(names)],
        "annotations": [{"image_id": 0, "category_id": 0} | item for item in annotations],
    }
    return write_files(folder, {"truth.json": json.dumps(content)})


def read_back(output, data):
    return read_dataset(output, root=None if output.is_dir() else data)


def objects(dataset):
    return [(image.path.name, label) for image in dataset.images for label in image.objects]


def independently(path):
    """The class and the shape in pixels of each object, by no code of rsd2's."""
    if path.suffix == ".csv":
        with path.open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        corners = [f"{axis}{n}" for n in "1234" for axis in "xy"]
        keys = corners if "x1" in rows[0] else ["xmin", "ymin", "xmax", "ymax"]
        return [(row["label"].removeprefix("'"), shape([row[key] for key in keys])) for row in rows]
    if path.suffix == ".json":
        coco = COCO(path)
        return [
            (coco.cats[item["category_id"]]["name"], shape(next(iter(item["segmentation"]), [x, y, x + w, y + h])))
            for item in coco.anns.values()
            for x, y, w, h in [item["bbox"]]
        ]
    if path.suffix:
        frame = geopandas.read_file(path).to_crs(UTM)
        return list(zip(frame["label"], frame.affine_transform((~NORTH_UP).to_shapely()), strict=True))
    rows = [
        line.split() for file in sorted(path.glob("label*/**/*.txt")) for line in file.read_text("utf-8").splitlines()
    ]
    if path.name == "dota":
        return [(row[8], shape(row[:8])) for row in rows]
    names = yaml.safe_load((path / "data.yaml").read_text("utf-8"))["names"]
    points = [np.array(row[1:], float).reshape(-1, 2) * (WIDTH, HEIGHT) for row in rows]
    points = [p if len(p) == 4 else np.array([p[0] - p[1] / 2, p[0] + p[1] / 2]) for p in points]
    return [(names[int(row[0])], shape(p.ravel())) for row, p in zip(rows, points, strict=True)]


def shape(values):
    values = np.array(values, float)
    return shapely.box(*values) if len(values) == 4 else shapely.Polygon(values.reshape(-1, 2))


SIZES = st.floats(3, 30)
ANGLES = st.just(0) | st.floats(5, 85)
BOXES = st.tuples(st.integers(0, 1), st.integers(0, 1), st.floats(10, 160), st.floats(10, 55), SIZES, SIZES, ANGLES)


@pytest.mark.parametrize("name", OUTPUTS)
@settings(max_examples=8)
@given(boxes=st.lists(BOXES, min_size=1, max_size=4))
def test_any_boxes_survive_for_rsd2_and_for_another_reader(tmp_path_factory, name, boxes):
    folder = tmp_path_factory.mktemp("any")
    annotations = []
    shapes = []
    for image, category, x, y, width, height, angle in sorted(boxes, key=lambda box: box[0]):
        turn = {"attributes": {"rotation": angle}}
        annotations.append({"image_id": image, "category_id": category, "bbox": [x, y, width, height]} | turn)
        shapes.append(shapely.affinity.rotate(shapely.box(x, y, x + width, y + height), angle))
    data = make_data(folder / "data", annotations, images=("a.tif", "b.tif"))
    before = objects(read_dataset(data))
    output = rsd2.convert(data, folder / name)
    after = objects(read_back(output, data))
    for (image, old), (same, new), (other, found), true in zip(
        before, after, independently(output), shapes, strict=True
    ):
        assert (image, old.name, old.name, old.is_rotated) == (same, new.name, other, new.is_rotated)
        assert new.box == pytest.approx(old.box, abs=0.01)
        assert shapely.hausdorff_distance(found, true) < 0.01


def test_the_columns_of_a_csv(tmp_path):
    turned = BOX | {"attributes": {"rotation": 30}}
    point = {"keypoints": [5, 6, 2]}
    corners = "x1 y1 x2 y2 x3 y3 x4 y4"
    for number, (annotations, more) in enumerate(
        [([BOX], ""), ([turned], corners), ([point], "x y"), ([BOX, turned, point], f"{corners} x y")]
    ):
        data = make_data(tmp_path / str(number), annotations)
        assert main(["convert", str(data), "-o", str(tmp_path / "out.csv")]) == 0
        assert rows_of(tmp_path / "out.csv")[0] == f"image_path xmin ymin xmax ymax label {more}".split()
        kinds = [(label.kind, label.is_rotated) for _, label in objects(read_back(tmp_path / "out.csv", data))]
        assert kinds == [(label.kind, label.is_rotated) for _, label in objects(read_dataset(data))]


@pytest.mark.parametrize("name", OUTPUTS)
def test_what_is_not_kept_is_reported(tmp_path, name, caplog):
    annotations = [
        {"segmentation": [[50, 50, 60, 50, 55, 60]]},
        {"segmentation": [[70, 50, 80, 50, 75, 60], [90, 50, 95, 50, 95, 60]]},
        {"keypoints": [5, 6, 2]},
        *(BOX | {flag: 1} for flag in ("iscrowd", "difficult", "ignore")),
    ]
    data = make_data(tmp_path / "data", annotations, ["small car"], ["train/a.tif", "val/a.tif"])
    with caplog.at_level(logging.WARNING):
        output = rsd2.convert(data, tmp_path / name)
    if name == "out.json":
        assert COCO(output).annToMask(COCO(output).anns[1]).sum() == pytest.approx(50, abs=5)

    def facts(dataset):
        labels = [label for _, label in objects(dataset)]
        return {
            "outlines": sum(bool(label.has_outline and not label.corners) for label in labels),
            "points": sum(label.kind == "point" for label in labels),
            "crowds": sum(label.crowd for label in labels),
            "difficult objects": sum(label.difficult for label in labels),
            "ignored regions": sum(len(image.ignored) for image in dataset.images),
            "images with no objects": sum(not image.objects for image in dataset.images),
            "the class": dataset.classes,
        }

    before = facts(read_dataset(data))
    after = facts(read_back(output, data))
    assert all(before.values())
    assert {key for key in before if before[key] != after[key]} == {k for k in before if f"hold {k}" in caplog.text}
    if output.is_dir():
        assert rsd2.inspect(output)["splits"] == {"train": 1, "val": 1}


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_in_the_data_folder_changes_nothing_and_is_written_again(tmp_path, name):
    data = make_data(tmp_path, [BOX])
    rsd2.convert(data, data / name)
    make_data(tmp_path, [BOX, {"bbox": [1, 2, 3, 4], "category_id": 1}])
    summary = rsd2.inspect(data)
    assert (summary["format"], summary["images"], summary["objects"], summary["problems"]) == ("coco", 1, 2, [])
    assert rsd2.inspect(data / name)["objects"] == 1
    assert rsd2.inspect(rsd2.convert(data, data / name))["objects"] == 2
    (data / "truth.json").unlink()
    assert rsd2.inspect(data)["objects"] == 2


def test_no_input_and_nothing_else_of_the_users_is_overwritten(tmp_path):
    data = make_data(tmp_path / "data", [BOX])
    for source, output in [(data, "truth.json"), *((rsd2.convert(data, data / name), name) for name in OUTPUTS)]:
        with pytest.raises(rsd2.Rsd2Error, match="would be overwritten"):
            rsd2.convert(source, data / output, overwrite=True)
    shutil.copy(data / "a.tif", data / "yolo" / "mine.tif")
    (data / "yolo" / "mine.tif").chmod(0o600)
    for folder in (data, data / "yolo"):
        with pytest.raises(rsd2.Rsd2Error, match=r"Choose a new folder|would be overwritten"):
            rsd2.convert(data, folder, to="yolo")


def test_a_geopackage_keeps_the_users_layers(tmp_path):
    data = make_data(tmp_path / "data", [BOX])
    project = data / "project.gpkg"
    outline = shapely.box(*NORTH_UP @ (0, 90), *NORTH_UP @ (190, 0))
    geopandas.GeoDataFrame(geometry=[outline], crs=UTM).to_file(project, layer="aoi")
    summary = rsd2.inspect(data)
    rsd2.convert(data, project)
    assert [name for name, _ in pyogrio.list_layers(project)] == ["aoi", "labels"]
    assert rsd2.inspect(data) == summary
    assert rsd2.inspect(project)["classes"] == summary["classes"]
    with pytest.raises(rsd2.Rsd2Error, match="its layer aoi was not written by"):
        rsd2.convert(data, project, layer="aoi")


@pytest.mark.parametrize("suffix", [".csv", ".json", ".geojson", ".gpkg"])
def test_detections_become_labels_wherever_they_were_saved(tmp_path, suffix, caplog):
    data = make_data(tmp_path / "data", [BOX])
    saved = tmp_path / "far" / "away" / f"found{suffix}"
    detections = Detections(UprightBoxes(np.array([[50.0, 20, 70, 40]])), np.array([0.9]), np.array([0]))
    with Raster(data / "a.tif") as raster:
        saved.parent.mkdir(parents=True)
        Output(saved).write([ImageDetections(str(raster.path), raster.georeference, ["car"], detections)])
    output = rsd2.convert(saved, data / f"corrected{suffix}")
    assert "scores are left out" in caplog.text
    ((image, label),) = objects(read_dataset(output))
    assert (image, label.name, label.box) == ("a.tif", "car", pytest.approx((50, 20, 70, 40), abs=0.01))
    (data / "truth.json").unlink()
    with pytest.raises(rsd2.Rsd2Error, match="no labels"):
        read_dataset(data)


def test_on_the_date_line(tmp_path):
    on_it = Affine(1e-5, 0, 179.9998, 0, -1e-5, -17)
    data = make_data(tmp_path / "data", [BOX, {"bbox": [100, 5, 9, 9]}], transform=on_it, crs="EPSG:4326")
    output = rsd2.convert(data, tmp_path / "out.geojson")
    assert np.abs(geopandas.read_file(output).bounds[["minx", "maxx"]].values).max() <= 180
    boxes = [label.box for _, label in objects(read_back(output, data))]
    assert np.allclose(boxes, [(10, 20, 40, 60), (100, 5, 109, 14)], atol=0.01)


@pytest.mark.parametrize(
    ("output", "options", "cause"),
    [
        ("out.txt", {}, "must end in one of"),
        ("out.csv", {"to": "yolo"}, "written as a folder"),
        ("out", {"to": "voc"}, "choose from"),
        ("out.csv", {"layer": "a"}, "has no layers"),
        ("out.gpkg", {}, "has no georeference"),
        ("out", {"to": "dota"}, "cannot hold points"),
        ("out", {"to": 3}, "must be text"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, output, options, cause):
    data = write_files(tmp_path / "data", {"a.png": (50, 50), "l.csv": "image,x,y\na.png,5,6\n"})
    with pytest.raises(rsd2.Rsd2Error, match=cause):
        rsd2.convert(data, tmp_path / output, **options)
    assert list(tmp_path.iterdir()) == [data]


def test_predict_passes_over_converted_copies_of_images_unless_they_are_all_there_is(tmp_path, blobs):
    data = make_data(tmp_path / "data", [BOX])
    originals = [result.path for result in rsd2.predict(data, **blobs[0])]
    copy = rsd2.convert(data, data / "copy", to="yolo")
    assert [result.path for result in rsd2.predict(data, **blobs[0])] == originals
    assert len(rsd2.predict(copy, **blobs[0])) == len(originals) == 1
