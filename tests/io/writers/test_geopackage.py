import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, nullcontext
from pathlib import PureWindowsPath
from urllib.parse import unquote, urlsplit

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import rsd2
from rsd2 import Rsd2Error
from rsd2.io.layer_records import sqlite_uri
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
from tests.helpers import UTM, names_in, write_raster
from tests.scene.stand_in import paint


def write(path, count, layer="detections", systems=(UTM["crs"],), overwrite=False):
    boxes = np.arange(count)[:, None] * 20 + np.array([0.0, 0, 10, 10])
    detections = Detections(UprightBoxes(boxes), np.full(count, 0.5), np.zeros(count, int))
    places = [Georeference(99, 99, rasterio.CRS.from_user_input(crs), UTM["transform"]) for crs in systems]
    with (output := Output(path, layer, overwrite)).claimed():
        output.write([ImageDetections("a.tif", place, ["car"], detections) for place in places])


def add_layer(path, name, crs=UTM["crs"], version="1.4", **columns):
    frame = geopandas.GeoDataFrame(columns or {"owner": ["A"]}, geometry=[shapely.box(0, 0, 1, 1)], crs=crs)
    frame.to_file(path, layer=name, VERSION=version)


def counts(path):
    return {name: len(pyogrio.read_dataframe(path, layer=name)) for name, _ in pyogrio.list_layers(path)}


@pytest.fixture
def project(tmp_path):
    add_layer(path := tmp_path / "project.gpkg", "parcels")
    write(path, 2)
    return path


def test_all_else_stays_and_the_new_layer_is_whole(tmp_path):
    path = write_raster(tmp_path / "a.gpkg", np.full((3, 9, 9), 7, np.uint8), driver="GPKG", **UTM)
    write(path, 2)  # into a file that has no tables for features yet
    add_layer(path, "parcels")
    write(path, 3, 'ships "2024"; drop')
    write(path, 5)
    assert counts(path) == {"parcels": 1, "detections": 5, 'ships "2024"; drop': 3}
    with rasterio.open(path) as tiles:
        assert (tiles.read(1) == 7).all()
    near_second = (500_009, 4_999_984, 500_016, 4_999_991)
    assert len(pyogrio.read_dataframe(path, layer="detections", bbox=near_second)) == 1
    assert pyogrio.read_info(path, "detections")["capabilities"]["fast_spatial_filter"]
    pyogrio.write_dataframe(pyogrio.read_dataframe(path, layer="detections"), path, layer="detections", append=True)
    assert len(pyogrio.read_dataframe(path, layer="detections", bbox=near_second)) == 2  # the index follows edits
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("PRAGMA foreign_key_check").fetchall() == []


def test_an_earlier_runs_layers_go_unless_the_user_has_changed_them(project):
    write(project, 1, systems=("EPSG:32633", "EPSG:32634"))
    write(project, 4, "detections_2")
    assert counts(project) == {"parcels": 1, "detections_epsg_32633": 1, "detections_epsg_32634": 1, "detections_2": 4}
    with closing(sqlite3.connect(project)) as database:
        database.execute("ALTER TABLE detections_epsg_32634 ADD COLUMN checked_by TEXT")
    with pytest.raises(Rsd2Error, match=r"layer detections_epsg_32634 .* changed since"):
        write(project, 3)
    write(project, 3, overwrite=True)
    assert counts(project) == {"parcels": 1, "detections_2": 4, "detections": 3}


def test_a_layer_with_no_record_is_replaced_only_when_asked(tmp_path, project):
    columns = {"label": ["car"], "score": [0.5], "image_path": ["a.tif"]}
    add_layer(tmp_path / "release.gpkg", "detections", version="1.3", **columns)
    with pytest.raises(Rsd2Error, match="--overwrite"):
        write(tmp_path / "release.gpkg", 3)
    write(tmp_path / "release.gpkg", 3, overwrite=True)
    assert counts(tmp_path / "release.gpkg") == {"detections": 3}
    add_layer(tmp_path / "export.gpkg", "detections", **columns)
    with pytest.raises(Rsd2Error, match="not written by"):
        write(tmp_path / "export.gpkg", 3)
    add_layer(project, "detections_2", **columns)
    write(project, 3)
    assert counts(project) == {"parcels": 1, "detections_2": 1, "detections": 3}


def test_the_users_own_layer_or_file_is_never_replaced(project, tmp_path):
    (tmp_path / "notes.gpkg").write_text("not a database")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(Rsd2Error, match=r"layer parcels was not written by.*--layer"):
        write(project, 1, "Parcels")
    with pytest.raises(Rsd2Error, match="left as it is"):
        write(tmp_path / "notes.gpkg", 1)
    with pytest.raises(Rsd2Error, match="must start with"):
        write(project, 1, "gpkg_contents")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_two_custom_systems_keep_their_own_numbers(tmp_path):
    theirs, ours = (f"+proj=tmerc +lon_0={east} +ellps=GRS80 +units=m" for east in (11.1, 12.2))
    add_layer(path := tmp_path / "a.gpkg", "parcels", theirs)
    write(path, 1, systems=[ours])
    for layer, east in (("parcels", "11.1"), ("detections", "12.2")):
        assert east in pyogrio.read_info(path, layer)["crs"]
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT geom, srs_id FROM detections, gpkg_contents WHERE table_name = 'detections'"
        geometry, crs_id = database.execute(query).fetchone()
    assert int.from_bytes(geometry[4:8], "little") == crs_id


@pytest.mark.parametrize("state", ["open", "crashed", "deleted"])
def test_a_gis_has_left_edits_in_a_wal_file(project, tmp_path, state):
    with closing(sqlite3.connect(project, isolation_level=None)) as gis:
        gis.executescript("PRAGMA journal_mode = WAL; DELETE FROM detections; CREATE TABLE notes AS SELECT 'mine'")
        path = project if state == "open" else tmp_path / "copy.gpkg"
        for suffix in {"open": [], "crashed": ["", "-wal"], "deleted": ["-wal"]}[state]:
            shutil.copy(f"{project}{suffix}", f"{path}{suffix}")
        with pytest.raises(Rsd2Error, match="changed since") if state != "deleted" else nullcontext():
            write(path, 7)
        write(path, 7, overwrite=True)
        assert gis.execute("SELECT count(*) FROM detections").fetchone() == (7 if state == "open" else 0,)
    wanted = {"detections": 7} if state == "deleted" else {"parcels": 1, "notes": 1, "detections": 7}
    assert counts(path) == wanted


def test_while_a_gis_is_writing_the_work_is_kept(project, tmp_path, blobs, monkeypatch):
    monkeypatch.setattr("rsd2.io.database._LOCK_SECONDS", 0.01)
    (settings, seen), scene = blobs, write_raster(tmp_path / "a.tif", paint([(5, 5, 20, 20)], 150, 90), **UTM)
    with closing(sqlite3.connect(project, isolation_level=None)) as gis:
        gis.execute("BEGIN IMMEDIATE")
        with pytest.raises(Rsd2Error, match=r"locked; save or stop any edits.*The work is kept"):
            rsd2.predict(scene, project, **settings)
    assert counts(project) == {"parcels": 1, "detections": 2} and len(seen) == 2
    rsd2.predict(scene, project, **settings)
    assert counts(project) == {"parcels": 1, "detections": 1} and len(seen) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_kill_in_the_middle_leaves_the_old_state(project, tmp_path):
    write(draft := tmp_path / "draft.gpkg", 20_000)  # more than SQLite keeps in memory by itself
    script = (
        "import os, sys, pathlib; from rsd2.io.writers import geopackage as g\n"
        "copy = g.copy_layer\n"
        "g.copy_layer = lambda *words: (copy(*words), os.kill(os.getpid(), 9))\n"
        "g.OutputLayers(pathlib.Path(sys.argv[1]), 'detections', 'Detections made by rsd2').replace_with(sys.argv[2])"
    )
    assert subprocess.run([sys.executable, "-c", script, project, draft], check=False).returncode == -signal.SIGKILL
    assert counts(project) == {"parcels": 1, "detections": 2}
    write(project, 3)
    assert counts(project)["detections"] == 3 and names_in(tmp_path) == ["draft.gpkg", "project.gpkg"]


@pytest.mark.parametrize("version", ["1.2", "1.3", "1.4"])
def test_a_new_layer_has_the_triggers_of_its_files_version(tmp_path, version):
    add_layer(path := tmp_path / "a.gpkg", "parcels", version=version)
    write(path, 2)
    query = "SELECT replace(name, tbl_name, '') FROM sqlite_master WHERE tbl_name = ? AND type = 'trigger' ORDER BY 1"
    with closing(sqlite3.connect(path)) as database:
        ours, theirs = (database.execute(query, [name]).fetchall() for name in ("detections", "parcels"))
    assert ours == theirs != []


def test_other_layers_styles_and_a_move_are_no_change_to_a_layer(project, tmp_path):
    add_layer(project, "roads")
    with closing(sqlite3.connect(project, isolation_level=None)) as database:
        database.executescript("CREATE TABLE layer_styles AS SELECT 'detections' AS f_table_name; VACUUM")
    write(moved := shutil.copy(project, tmp_path / "moved.gpkg"), 5)
    assert counts(moved) == {"parcels": 1, "roads": 1, "layer_styles": 1, "detections": 5}


@pytest.mark.parametrize("path", [r"\\server\share\Site #3\a%20.gpkg", r"C:\Site #3\a?.gpkg"])
def test_a_windows_path_has_no_host_in_its_uri(path):
    parts = urlsplit(sqlite_uri(PureWindowsPath(path)))
    assert (parts.netloc, parts.query, parts.fragment) == ("", "", "")
    assert PureWindowsPath(unquote(parts.path).replace("/C:", "C:")) == PureWindowsPath(path)
