"""What the server refuses, and the pictures that it draws."""

import http.client
import io
import json
import time
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import rasterio
from PIL import Image

import rsd2
from rsd2.io.rasters.raster import Raster
from rsd2.review import pictures
from rsd2.review.board import Board
from tests.helpers import UTM, write_raster
from tests.survey.ground import rows, write_scene


def test_it_answers_only_its_own_page_with_the_token(tmp_path, review):
    server = review(write_scene(tmp_path / "a.tif"), "-o", tmp_path / "s.gpkg")
    link = urlsplit(server.link)
    survey = rsd2.Survey(tmp_path / "s.gpkg")
    survey.add_plot("a.tif", (0, 0, 60, 60))

    def ask(path, query=link.query, body=None, **headers):
        connection = http.client.HTTPConnection(link.hostname, link.port)
        connection.request("POST" if body else "GET", f"{path}?{query}", body, headers)
        response = connection.getresponse()
        return response.status, response.read()

    listening = [own.laddr.ip for own in psutil.Process(server.process.pid).net_connections() if own.status == "LISTEN"]
    assert listening == ["127.0.0.1"]
    done = json.dumps({"done": True})
    for path, body in (("/", None), ("/leaflet.js", None), ("/api/state", None), ("/api/plots/1", done)):
        assert [ask(path, query, body)[0] for query in ("", "token=", "token=%C3%A9", link.query[:-1])] == [403] * 4
        assert ask(path, body=body, Host=f"example.test:{link.port}")[0] == 403
        assert [ask(path, body=body, Origin=other)[0] for other in ("null", "http://127.0.0.1:1")] == [403] * 2
    for path in ("/../pyproject.toml", "/%2e%2e/server.py", "/s.gpkg", "/a.tif", f"/{tmp_path}/a.tif"):
        assert ask(path)[0] == 404
    before = rows(survey, "plots"), rows(survey, "labels")
    for points in ([], [[1, 2], [3, 4]], [[float("nan"), 1]], [[900, 900]], "text", [[1, 1, 1, 1]]):
        assert ask("/api/plots/1", body=json.dumps({"add": [{"label": "a", "points": points}], "done": 1}))[0] == 400
    for path, body in (("plots/9", done), ("plots/1", "[1]"), ("plots/1", "{"), ("jobs/other", "{}"), ("task", done)):
        assert ask(f"/api/{path}", body=body)[0] == 400
    assert ask("/api/picture", f"{link.query}&x=0&y=0&side=99999&level=0")[0] == 400
    assert (rows(survey, "plots"), rows(survey, "labels")) == before
    assert ask("/")[0] == ask("/api/plots/1", body=done, Origin=f"http://{link.netloc}")[0] == 200
    assert survey.plots[0].done


def test_sheets_that_touch_stay_together_and_nothing_else_overlaps(tmp_path):
    images = [write_scene(tmp_path / f"{columns}.tif", columns=columns) for columns in (0, 400, 700, 90_000)]
    sheets = rsd2.Survey.create(tmp_path / "s.gpkg", images).file.imagery.sheets
    board = Board(sheets)
    first, *others = (board.corners[sheet.name] for sheet in sheets)
    assert [(corner - first).tolist() for corner in others[:2]] == [[400, 0], [700, 0]] and max(board.size) < 2000
    assert [sheet.name for sheet, _ in board.within([*others[2], *(others[2] + (400, 300))])] == ["90000.tif"]


@pytest.mark.parametrize("kind", ["small", "tiled", "striped", "overviews", "deep"])
def test_a_picture_shows_its_ground_at_every_zoom_and_leaves_the_imagery_alone(tmp_path, monkeypatch, kind):
    blocks = np.random.default_rng(0).integers(40, 255, (5 if kind == "deep" else 3, 10, 18), np.uint8)
    values = blocks.repeat(128, axis=1).repeat(128, axis=2)[:, :1250, :2300]
    values = values.astype(np.uint16) * 9 if kind == "deep" else values
    path = write_raster(tmp_path / "imagery/a.tif", values, tiled=kind != "striped", **UTM)
    if kind in ("overviews", "deep"):
        with rasterio.open(path, "r+") as file:
            file.build_overviews([4, 16])
    if kind != "small":
        monkeypatch.setattr(pictures, "_SMALL", 2**16)
    content = path.read_bytes()
    imagery = rsd2.Survey.create(tmp_path / "s.gpkg", path).file.imagery
    drawer = pictures.Pictures(imagery, Board(imagery.sheets))
    with Raster(path) as raster:
        whole = raster.read()
    for step in (1, 2, 4, 16):
        while not (drawn := drawer.jpeg(1024, 256, 256, step))[1]:
            time.sleep(0.05)
        expected = whole[256 + step // 2 :: step, 1024 + step // 2 :: step][:256, :256].astype(int)
        shown = np.asarray(Image.open(io.BytesIO(drawn[0])))[: expected.shape[0], : expected.shape[1]]
        assert np.median(np.abs(shown - expected)) < 16  # JPEG blurs colours. Other ground is about 60 off
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == content


def test_imagery_with_no_survey_named_is_told_what_to_add(command, tmp_path):
    status, _, errors = command("review", write_scene(tmp_path / "a.tif"))
    assert status == 1 and "add -o SURVEY.gpkg" in errors
