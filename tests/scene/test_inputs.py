"""What `predict` takes, what it says of it, and what it never does to it."""

import base64
import io
import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from IPython.core.formatters import DisplayFormatter
from PIL import Image
from rasterio import Affine

import rsd2
from rsd2 import Rsd2Error
from rsd2.io import scratch
from rsd2.io.rasters.raster import Raster
from rsd2.scene import enlarging
from tests.helpers import ROOT, UTM, names_in, rows_of, write_files, write_raster
from tests.scene.stand_in import paint, stand_in

BOXES = [[20, 30, 50, 45], [90, 70, 170, 110]]
PIXELS = paint(BOXES, 200, 150).repeat(3, 0)
MODELS = ROOT / "tests/stored/version_1/models"
ODD_NAMES = ["!maps", "a#b?c;d %20[1]*", "x.zip", "zip:", os.fsdecode(b"a\xe9roport"), "地図", "n" * 240]


def boxes_of(result):
    return sorted(result.found.boxes.tolist())


@pytest.mark.parametrize("name", ODD_NAMES, ids=range(len(ODD_NAMES)))
def test_a_path_is_a_path(tmp_path, blobs, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    write_raster(tmp_path / "plain.png", PIXELS, driver="PNG")
    (folder := Path(name[:50])).mkdir()
    (tmp_path / "plain.png").rename(image := folder / f"{name}.png")
    prj = rasterio.CRS.from_string(UTM["crs"]).to_wkt()
    write_files(folder, {f"{name}.pgw": "0.5\n0\n0\n-0.5\n500000.25\n4999999.75", f"{name}.prj": prj})
    before = set(tmp_path.rglob("*"))
    outputs = [f"{folder}/{name}{suffix}" for suffix in (".gpkg", ".gpkg", ".geojson", ".csv")]
    for output in outputs:
        rsd2.predict(str(folder), output, **blobs[0])
    assert {path for path in tmp_path.rglob("*") if ".rsd2" not in path.parts} - before == {
        tmp_path / output for output in outputs
    }
    for output in outputs[1:3]:
        shutil.copy(output, plain := f"plain{Path(output).suffix}")
        assert geopandas.read_file(plain).to_crs(UTM["crs"]).total_bounds[0] == pytest.approx(500_010, abs=0.01)
    assert os.fsencode(image) in Path(outputs[3]).read_bytes()


def test_an_enlarged_scene_goes_to_any_path_and_leaves_no_stale_overviews(tmp_path):
    output = tmp_path / ODD_NAMES[0] / f"{ODD_NAMES[4]}.tif"
    write_files(output.parent, {f"{output.name}.ovr": "of an earlier file"})
    rsd2.predict(PIXELS[:, :40, :40], output, model=MODELS / "S2Net.pth", runtime="torch")
    with Raster(output) as raster:
        assert raster.width == 160 and len(names_in(output.parent)) == 2


def test_an_output_that_is_a_link_stays_one(tmp_path, blobs):
    write_files(tmp_path, {"shared/a.csv": "earlier"})
    (tmp_path / "shared/a.csv").chmod(0o640)
    (tmp_path / "a.csv").symlink_to("shared/a.csv")
    rsd2.predict(PIXELS, tmp_path / "a.csv", overwrite=True, **blobs[0])
    assert len(rows_of(tmp_path / "shared/a.csv")) == 3 and (tmp_path / "shared/a.csv").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("victim", ["a.tif", "out_a.tif", "out_a_mask.tif", "source.tif"])
def test_no_enlargement_overwrites_an_input(tmp_path, monkeypatch, victim):
    monkeypatch.chdir(tmp_path)
    for name in {"a.tif", victim}:
        write_raster(name, PIXELS)
    inputs, output = {"a.tif": (["a.tif"], "./a.tif"), "source.tif": (["a.vrt"], "source.tif")}.get(
        victim, (["a.tif", victim], "out.tif")
    )
    rasterio.shutil.copy(victim, "a.vrt", driver="VRT")
    before = Path(victim).read_bytes()
    with pytest.raises(Rsd2Error, match="would be overwritten"):
        rsd2.predict(inputs, output, model=MODELS / "S2Net.pth", runtime="torch", overwrite=True)
    assert Path(victim).read_bytes() == before


def test_no_picture_or_table_overwrites_an_input(tmp_path, blobs):
    write_files(tmp_path / "in", {"a.jpg": (9, 9), "a_boxes.jpg": (9, 9)})
    with pytest.raises(Rsd2Error, match=r"a_boxes\.jpg, which would be overwritten"):
        rsd2.predict(tmp_path / "in", draw=tmp_path / "in", **blobs[0])
    os.link(blobs[0]["model"], tmp_path / "a.json")
    with pytest.raises(Rsd2Error, match=r"model\.pth, which would be overwritten"):
        rsd2.predict(tmp_path / "in", tmp_path / "a.json", **blobs[0])


def test_the_labels_in_a_folder_of_inputs_are_not_written_over(tmp_path, blobs):
    write_files(tmp_path / "in", {"a.jpg": (9, 9), "labels.csv": "image,x1,y1,x2,y2"})
    with pytest.raises(Rsd2Error, match="--overwrite"):
        rsd2.predict(tmp_path / "in", tmp_path / "in/labels.csv", **blobs[0])
    for _ in range(2):
        rsd2.predict(tmp_path / "in", tmp_path / "in/found.csv", **blobs[0])
    assert (tmp_path / "in/labels.csv").read_text() == "image,x1,y1,x2,y2"


def test_scratch_files_keep_out_of_a_tmpdir_that_gdal_would_misread(tmp_path, monkeypatch):
    (tmp_path / "t!mp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "t!mp"))
    with scratch._scratch.__wrapped__() as folder:
        assert "!" not in folder


def test_every_kind_of_input_gives_the_same_boxes(tmp_path, blobs, server):
    path = write_raster(tmp_path / "in/a.tif", PIXELS, **UTM)
    rasterio.shutil.copy(path, server.folder / "a.tif", driver="COG")
    archive = shutil.make_archive(tmp_path / "delivery", "zip", tmp_path / "in")
    bands = [write_raster(tmp_path / f"T33_{name}.tif", PIXELS[:1], **UTM) for name in ("B02", "B03", "B04")]
    with rasterio.MemoryFile(path.read_bytes()) as memory, memory.open() as in_memory, rasterio.open(path) as opened:
        inputs = [opened, in_memory, PIXELS.transpose(1, 2, 0), f"{server.url}/a.tif", archive, *bands]
        results = rsd2.predict(inputs, tmp_path / "a.csv", draw=tmp_path / "drawn", **blobs[0])
        assert not opened.closed and not in_memory.closed
    assert [boxes_of(result) for result in pickle.loads(pickle.dumps(results))] == [BOXES] * 6
    names = ["array_2", f"{server.url}/a.tif", f"{archive}/a.tif", f"{tmp_path}/T33_{{B04,B03,B02}}.tif"]
    assert [row[0] for row in rows_of(tmp_path / "a.csv")[5::2]] == names and len(names_in(tmp_path / "drawn")) == 6
    for wrong in (None, 5, {"a": 1}):
        with pytest.raises(Rsd2Error, match="an input must be"):
            rsd2.predict(wrong, **blobs[0])


def test_a_scene_that_fails_half_way_keeps_its_tiles(tmp_path, blobs, monkeypatch):
    (settings, seen), path, read = blobs, write_raster(tmp_path / "a.tif", PIXELS), Raster.read

    def fail_below(raster, window):
        if window.y:
            raise rsd2.errors.FileError(raster.path, "the connection is lost")
        return read(raster, window)

    with monkeypatch.context() as patch, pytest.raises(Rsd2Error, match="connection"):
        patch.setattr(Raster, "read", fail_below)
        rsd2.predict(path, tmp_path / "a.csv", **settings)
    assert boxes_of(rsd2.predict(path, tmp_path / "a.csv", **settings)[0]) == BOXES and len(seen) == 6


def test_an_interrupted_enlargement_carries_on(tmp_path, monkeypatch):
    monkeypatch.setattr(enlarging, "_BLOCK", 32)
    settings = {"model": MODELS / "SuperResolutionDetector.pth", "runtime": "torch"}
    path, enlarge, calls = write_raster(tmp_path / "a.tif", PIXELS[:, :64, :64]), enlarging._enlarge, []
    rsd2.predict(path, save_sr=tmp_path / "unbroken.tif", **settings)

    def stop_at_the_third(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return enlarge(*arguments)

    monkeypatch.setattr(enlarging, "_enlarge", stop_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        rsd2.predict(path, tmp_path / "a.csv", save_sr=tmp_path / "large.tif", **settings)
    monkeypatch.delattr("rsd2.scene.detector.Detector.run")  # the detections are kept too
    rsd2.predict(path, tmp_path / "a.csv", save_sr=tmp_path / "large.tif", **settings)
    assert len(calls) == 5 and not list(tmp_path.glob(".*.*"))
    assert (tmp_path / "large.tif").read_bytes() == (tmp_path / "unbroken.tif").read_bytes()


def test_the_model_file_is_read_once(monkeypatch):
    import torch

    load, loads = torch.load, []
    monkeypatch.setattr(torch, "load", lambda *words, **options: loads.append(1) or load(*words, **options))
    rsd2.predict(PIXELS, model=MODELS / "SSD.pth", runtime="torch")
    assert loads == [1]


def test_a_result_is_a_table_and_a_picture(tmp_path, blobs):
    mapped, plain = rsd2.predict([write_raster(tmp_path / "a.tif", PIXELS, **UTM), PIXELS], **blobs[0])
    table = mapped.to_geodataframe()
    assert (table.crs, table.total_bounds.tolist()) == (UTM["crs"], [500_010, 4_999_945, 500_085, 4_999_985])
    assert table.score.tolist() == pytest.approx(mapped.found.scores) and set(table.label) <= {"=even", "odd"}
    assert (plain.to_geodataframe().crs, sorted(plain.to_geodataframe().bounds.values.tolist())) == (None, BOXES)
    assert sorted(plain.points.tolist()) == [[35, 37.5], [130, 90]] and plain.corners.shape == (2, 4, 2)
    assert replace(mapped, found=mapped.found[[]]).to_geodataframe().shape == (0, 4)

    shown = DisplayFormatter().format(plain)[0]["image/png"]
    picture = np.asarray(Image.open(io.BytesIO(shown if isinstance(shown, bytes) else base64.b64decode(shown))))
    assert picture.shape == (150, 200, 3) and np.ptp(picture[100, 90]) > 100 > np.ptp(picture[140, 10])


@pytest.mark.parametrize(
    ("pixels", "cause"),
    [(PIXELS // 64, "nearly blank, with levels from 3 to 3"), (PIXELS * 0, "all black or nodata"), (PIXELS // 3, None)],
    ids=["dark", "black", "ordinary"],
)
def test_finding_nothing_in_a_scene_that_cannot_be_seen_is_explained(blobs, caplog, pixels, cause):
    caplog.set_level("WARNING", "rsd2.scene")
    assert boxes_of(rsd2.predict(pixels, **blobs[0])[0]) == []
    assert cause in caplog.text if cause else not caplog.text


def test_values_that_do_not_fit_the_model_are_said_and_mended(tmp_path, caplog):
    path = write_raster(tmp_path / "a.tif", PIXELS.astype(np.float32) / 255)
    found = stand_in("INPUT.STRETCH.LIMITS", [[300, 2000]] * 3)(path)
    assert sorted(found.pred_boxes.tensor.tolist()) == BOXES and "do not fit the model's (300 to 2000)" in caplog.text


@pytest.mark.parametrize(
    ("crs", "transform", "seen"),
    [
        ("EPSG:3857", Affine(1, 0, 2e6, 0, -1, 8_399_738), (150, 200)),
        ("EPSG:3857", Affine(0.5, 0, 2e6, 0, -0.5, 8_399_738), (75, 100)),
        ("EPSG:4326", Affine(4.488e-6, 0, 18, 0, -4.488e-6, 60), (150, 100)),
    ],
)
def test_each_axis_is_resampled_by_its_size_on_the_ground(tmp_path, crs, transform, seen):
    detect = stand_in("INPUT.PIXEL_SIZE", 0.5)
    found = detect(write_raster(tmp_path / "a.tif", PIXELS, crs=crs, transform=transform))
    assert detect.model.shapes == [seen]
    np.testing.assert_allclose(sorted(found.pred_boxes.tensor.tolist()), BOXES, atol=1)


def test_with_no_overlap_pieces_meet_across_the_seams(tmp_path):
    boxes = [
        [10, 10, 30, 30],
        [40, 60, 60, 90],
        [45, 5, 55, 20],
        [70, 40, 130, 55],
        [90, 90, 110, 110],
        [103, 5, 120, 20],
    ]
    path = write_raster(tmp_path / "a.tif", paint(boxes, 150, 120))
    assert sorted(stand_in(tile=50, overlap=0)(path).pred_boxes.tensor.tolist()) == sorted(boxes)
    rsd2.predict(path, model=MODELS / "SSD.pth", runtime="torch", tile=100, overlap=0)
