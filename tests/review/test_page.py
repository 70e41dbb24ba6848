"""The page in a real browser. Each survey has one image, so the board's x, y are its pixels."""

import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import pytest
import shapely
from playwright.sync_api import expect

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.survey import labelling
from tests.review.person import Person
from tests.survey.ground import SQUARES, draw_in_gis, layer, one_class, write_scene

ROUND = {"SOLVER.MAX_ITER": 60, "SOLVER.IMS_PER_BATCH": 4, "INPUT.SAMPLER.SIZE": 96}
MARKUP = "<img src=x onerror=alert(1)>"


def labels_in(path):
    """Each label's class, and its shape in pixels."""
    frame = geopandas.read_file(path, layer="labels")
    return list(zip(frame["label"], frame.affine_transform((2, 0, 0, -2, -1e6, 1e7)), strict=True))


def squares_in(plot):
    return [square for square in SQUARES if shapely.Polygon(plot["points"]).contains(shapely.box(*square).centroid)]


@pytest.fixture
def survey(tmp_path):
    """With one open plot, and with enough others that the page asks for no more."""
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", write_scene(tmp_path / "a.tif"), classes=["car", MARKUP])
    for x in (360, 300, 240, 180):
        survey.add_plot("a.tif", (x, 200, x + 40, 300))
    survey.add_plot("a.tif", (0, 0, 120, 120))
    return survey


def test_from_an_empty_survey_to_a_map(tmp_path, review, browser):
    write_scene(tmp_path / "imagery/a.tif")
    path = tmp_path / "cars.gpkg"
    settings = [word for pair in ROUND.items() for word in ("--set", *pair)]
    person = Person(browser, review(tmp_path / "imagery", "-o", path, *settings).link)
    page = person.page
    page.fill("#task-classes", "car")
    page.click("#start")

    drawn = []
    for number in range(2):
        squares = squares_in(plot := person.plot())
        for square in squares:
            person.drag(square[:2], square[2:])
        if not number:
            person.click(np.add(squares[len(squares) // 2][:2], 28))  # a slip
            expect(page.locator("#plot-title")).to_contain_text(f"{len(squares) + 1} objects")
            person.press("z")
        drawn += squares
        person.press("Enter")
        person.until(f"editor.plot?.id !== {plot['id']}")
    person.saved()
    boxes = sorted(np.round(label.box).tolist() for label in read_dataset(path).images[0].labels)
    assert boxes == sorted(map(list, drawn))

    person.run("#train", "train")
    expect(page.locator("#rounds td.adopted")).to_have_count(1)
    person.run("#map-all", "map")
    person.press("g")
    page.locator("#thumbnails button").first.click()
    person.until("editor.plot?.proposed && editor.plot.objects.length")
    proposed = person.plot()["objects"]
    person.click(np.mean(proposed[0]["points"], axis=0))
    person.press("Enter")
    person.saved()
    assert len(labels_in(path)) == len(drawn) + len(proposed) - 1

    expect(page.locator("#counts")).to_contain_text("unchecked")
    person.run("#check", "sample")
    for _ in range(5):
        plot = person.plot()
        assert plot["purpose"] == "count"
        person.press("Enter")
        person.until(f"editor.plot?.id !== {plot['id']}")
    expect(page.locator("#map-advice")).to_contain_text("95% interval from 5 plots")

    person.run("#export", "export")
    finished = geopandas.read_file(tmp_path / "cars_map.gpkg")
    assert finished["checked"].sum() == len(labels_in(path)) and not finished["checked"].all()
    centres = finished.affine_transform((2, 0, 0, -2, -1e6, 1e7)).centroid
    assert centres.within(shapely.union_all(shapely.box(*np.array(SQUARES).T))).sum() >= 0.8 * len(SQUARES)
    (row,) = rsd2.Survey(path).count().itertuples()
    expect(page.locator("#counts")).to_contain_text(f"{row.low:.0f} to {row.high:.0f}")
    assert f"{row.low:.0f} to {row.high:.0f}" in (tmp_path / "cars_count.html").read_text(encoding="utf-8")


def test_outlines_are_drawn_and_reshaped(survey, review, browser):
    with survey.file.writing() as layers:
        labelling.set_task(layers, geometry="outline")
    person = Person(browser, review(survey.path).link)
    person.plot()
    corners = [(20, 20), (80, 20), (80, 50), (50, 50), (50, 80), (20, 80)]
    for corner in [*corners[:2], (100, 100), None, *corners[2:], corners[0]]:
        person.click(corner) if corner else person.press("z")
    hole = [(28, 28), (42, 28), (42, 42), (28, 42)]
    person.page.keyboard.down("Shift")
    for corner in hole:
        person.click(corner)
    person.page.keyboard.up("Shift")
    person.press("Enter")
    person.drag((80, 20), (90, 10))  # a corner
    person.drag((20, 50), (10, 50))  # the middle of a side
    person.click((50, 50))  # takes that corner out
    person.press("2")
    person.saved()
    expected = shapely.Polygon([(20, 20), (90, 10), (80, 50), (50, 80), (20, 80), (10, 50)], [hole])
    ((name, shape),) = labels_in(survey.path)
    assert name == MARKUP and shape.hausdorff_distance(expected) < 0.5 and len(shape.interiors) == 1

    person.page.reload()
    person.plot()
    person.drag((60, 35), (65, 40))
    person.saved()
    ((_, moved),) = labels_in(survey.path)
    assert moved.hausdorff_distance(shapely.affinity.translate(shape, 5, 5)) < 0.5
    person.click((65, 40))
    person.saved()
    assert labels_in(survey.path) == []


def test_handles_keys_and_undo(survey, review, browser):
    person = Person(browser, review(survey.path).link)
    first = person.plot()["id"]
    person.drag((20, 20), (40, 40))
    person.drag((40, 40), (50, 44))  # its corner
    person.drag((30, 30), (40, 60))  # all of it
    person.press("2")
    person.saved()
    ((name, shape),) = labels_in(survey.path)
    assert name == MARKUP and shape.bounds == pytest.approx((30, 50, 60, 74), abs=0.5)
    expect(person.page.locator("#classes bdi").last).to_have_text(MARKUP)
    assert person.page.locator("img").count() == 0

    person.press("Enter")
    person.until(f"editor.plot && editor.plot.id !== {first}")
    person.press("z")
    person.until(f"editor.plot?.id === {first} && !editor.plot.done")
    for _ in range(3):
        person.press("Control+z")
    person.saved()
    ((name, shape),) = labels_in(survey.path)
    assert name == "car" and shape.bounds == pytest.approx((20, 20, 40, 40), abs=0.5)
    assert not any(plot.done for plot in survey.plots)


@pytest.mark.parametrize("geometry", ["point", "oriented"])
def test_points_and_turned_boxes(survey, review, browser, geometry):
    survey.set_task(geometry=geometry)
    person = Person(browser, review(survey.path).link)
    person.plot()
    if geometry == "point":
        person.click((30, 30))
        person.drag((30, 30), (45, 50))
        expected = shapely.Point(45, 50)
    else:
        person.drag((30, 30), (60, 70))  # 50 long, and so 25 wide
        person.drag((55, 42.5), (51, 45.5))  # a long side, inwards by 5
        expected = shapely.Polygon([(20, 37.5), (36, 25.5), (66, 65.5), (50, 77.5)])
    person.saved()
    ((_, shape),) = labels_in(survey.path)
    assert shape.hausdorff_distance(expected) < 0.7


def test_two_tabs_a_gis_a_reload_and_a_killed_server_lose_nothing(survey, review, browser):
    on_map = [shapely.affinity.affine_transform(shapely.box(*s), (0.5, 0, 0, -0.5, 5e5, 5e6)) for s in SQUARES[:2]]
    draw_in_gis(survey, "detections", on_map, label="car", score=0.9, image_path="a.tif")
    server = review(survey.path)
    one, other = Person(browser, server.link), Person(browser, server.link)
    assert len(one.plot()["objects"]) == len(other.plot()["objects"]) == 2
    other.page.route("**/api/state*", lambda route: None)  # it never learns what the first tab does
    one.click((25, 24))
    one.saved()
    other.drag((60, 60), (70, 70))
    other.saved()
    draw_in_gis(survey, "labels", [shapely.box(500050, 4999950, 500055, 4999955)], label=["car"])
    expect(one.page.locator("#plot-title")).to_contain_text("3 objects")
    one.page.reload()
    assert len(one.plot()["objects"]) == 3

    with closing(sqlite3.connect(survey.path, isolation_level=None)) as gis:
        gis.execute("BEGIN IMMEDIATE")
        one.drag((60, 20), (70, 30))
        expect(one.page.locator("#saved")).to_have_text("Saving…")
    one.saved()
    server.process.kill()
    corners = sorted(np.round(shape.bounds[:2]).tolist() for _, shape in labels_in(survey.path))
    assert corners == [[20, 80], [60, 20], [60, 60], [100, 90]] and len(layer(survey, "detections")) == 2
    one.drag((90, 20), (100, 30))
    expect(one.page.locator("#saved")).to_have_text("Not saved")
    other.page.evaluate("void server.get('counts')")  # as any request that was on its way when the server died
    expect(other.page.locator("#toast")).to_contain_text("rsd2 review has stopped")


def test_changes_are_shown_on_both_dates_and_confirmed_or_rejected(tmp_path, blobs, review, browser):
    dates = write_scene(tmp_path / "a.tif", squares=SQUARES[1:]), write_scene(tmp_path / "b.tif", squares=SQUARES[:-1])
    rsd2.change(*dates, tmp_path / "c.gpkg", model=one_class(blobs))
    person = Person(browser, review(tmp_path / "c.gpkg").link)
    answers = {}
    for key, verdict in (("y", "confirmed"), ("n", "rejected")):
        person.until("shown && shown === changes[index]")
        middles = [
            person.page.evaluate(f"$('date-{date}').getContext('2d').getImageData(384, 384, 1, 1).data[0] > 200")
            for date in (0, 1)
        ]
        kind = "new" if "new" in person.page.inner_text("#question") else "gone"
        assert middles == [kind == "gone", kind == "new"]
        answers[kind] = verdict
        person.press(key)
    person.saved()
    assert (
        geopandas.read_file(tmp_path / "c.gpkg", layer="changes")
        .dropna(subset="verdict")
        .set_index("change")["verdict"]
        .to_dict()
        == answers
    )
