"""Time the review page, `suggest` and `count` on a scene of 40,000 px with a million detections.

python benchmarks/large_survey.py FOLDER    (it needs 5 GB there, and chromium. A scene that is there is used again)
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import rasterio
import shapely
from large_rasters import write_strips
from playwright.sync_api import Page, sync_playwright

import rsd2
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes

SIDE = 40_000
TRANSFORM = rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 5e6)
IS_DRAWN = (
    "document.querySelector('.leaflet-tile') && !document.querySelector('.leaflet-tile:not(.leaflet-tile-loaded)')"
)


def write_survey(folder: Path) -> None:
    """Write noise in compressed tiles, which is slow to read, with no overviews."""
    rng = np.random.default_rng(0)
    strip = np.tile(rng.integers(60, 124, (3, 1024, 1000), np.uint8), SIDE // 1000)
    layout: dict[str, Any] = {"tiled": True, "compress": "deflate", "zlevel": 1, "bigtiff": "yes"}
    folder.mkdir(parents=True, exist_ok=True)
    write_strips(folder / "scene.tif", SIDE, [strip] * (SIDE // 1024 + 1), TRANSFORM, **layout)
    corners = rng.uniform(0, SIDE - 20, (10**6, 2))
    corners = corners[np.lexsort((corners // 2000).T)]  # tile by tile, as a prediction has them
    found = Detections(
        UprightBoxes(np.hstack([corners, corners + 20])), rng.uniform(0.4, 1, 10**6), np.zeros(10**6, int)
    )
    place = Raster(folder / "scene.tif").georeference
    Output(folder / "found.gpkg").write([ImageDetections(str(folder / "scene.tif"), place, ["car"], found)])


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def seconds_until(page: Page, action: str, condition: str) -> float:
    """Do something in the page, and wait until its tiles are drawn and the `condition` holds."""
    started = time.perf_counter()
    page.evaluate(f"() => {{ {action} }}")
    while not page.evaluate(f"Boolean({condition} && {IS_DRAWN})"):
        page.wait_for_timeout(10)
    return time.perf_counter() - started


def time_page(path: Path) -> None:
    rng = np.random.default_rng(0)
    command = [sys.executable, "-m", "rsd2", "review", str(path), "--no-browser"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1600, "height": 900})
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            assert server.stdout
            link = server.stdout.readline().split()[1]
            print(f"the link, which the first time includes making the survey: {time.perf_counter() - started:.2f} s")
            seconds = timed(lambda: page.goto(link)) + seconds_until(page, "", "view.objects.length")
            print(f"first view, from the link: {seconds:.2f} s")
            page.evaluate("() => void (editor.isWaiting = false)")
            while page.evaluate("panel.state.plots.length < 4 || panel.isRunning('suggest')"):
                page.wait_for_timeout(200)
            print(f"first plots: {time.perf_counter() - started:.0f} s")
            rsd2.Survey(path).suggest(16)
            seconds_until(page, "", "panel.state.plots.length >= 20")
            seconds_until(page, "editor.next()", "editor.plot")
            times = [seconds_until(page, "editor.finish()", "editor.plot") for _ in range(12)]
            print(f"next plot: median {statistics.median(times):.2f} s, worst {max(times):.2f} s")
            seconds = seconds_until(page, "editor.close(); view.showAll()", "view.dots.length")
            seconds += seconds_until(page, "", "panel.state.copying !== null")
            seconds += seconds_until(page, "", "panel.state.copying === null")
            print(f"the first far view, for which a copy is made: {seconds:.0f} s")
            for zoom in (0, -1, -2, -4, -6):
                jump = "view.objects = []; view.dots = []; view.map.setView({}, {}, {{animate: false}})"
                places = rng.uniform(2000, SIDE - 2000, (8, 2)).tolist()
                is_loaded = "view.objects.length + view.dots.length"
                times = [seconds_until(page, jump.format(at, zoom), is_loaded) for at in places]
                print(f"new view at 1:{2**-zoom}: median {statistics.median(times):.2f} s, worst {max(times):.2f} s")
            status = Path(f"/proc/{server.pid}/status").read_text(encoding="utf-8")
            print(f"the server's peak: {int(status.split('VmHWM:')[1].split()[0]) * 1024 / 1e9:.2f} GB")
            server.terminate()


def time_calls(path: Path) -> None:
    survey = rsd2.Survey(path)
    print(f"sample(40): {timed(lambda: survey.sample(40, seed=0)):.0f} s")
    for plot in survey.plots[-40:]:
        survey.label(plot, [("car", plot.shape.centroid.buffer(10).envelope)])
    x, y = (np.mgrid[:100, :100].reshape(2, -1) * SIDE / 200).astype(float)
    zones = geopandas.GeoSeries(shapely.box(5e5 + x, 5e6 - y - 200, 5e5 + x + 200, 5e6 - y), crs=32633).to_crs(4326)
    print(f"count, in 10,000 zones of another CRS: {timed(lambda: rsd2.Survey(path).count(zones)):.0f} s")
    survey.set_task(model="shipped")
    print(f"suggest(10), with a model: {timed(lambda: survey.suggest(10)):.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.absolute()
    if not (folder / "found.gpkg").exists():
        write_survey(folder)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        path = Path(shutil.copyfile(folder / "found.gpkg", folder / "survey.gpkg"))
        time_page(path)
        time_calls(path)


if __name__ == "__main__":
    main()
