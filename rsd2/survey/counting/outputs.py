"""Write a count: as a table, as a layer of zones, or as a page to hand to a client."""

import csv
import datetime
import io
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from jinja2 import Template
from tabulate import tabulate

import rsd2
from rsd2.errors import FileError, printable
from rsd2.io.labels.csv_file import escape
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import MARK
from rsd2.io.survey.notes import refuse_survey
from rsd2.io.writers.layers import write_frame
from rsd2.survey.counting.estimator import FEWEST_PLOTS
from rsd2.survey.counting.tally import GOAL, Count

_SUFFIXES = ".csv", ".gpkg", ".html"
_FEW_PLOTS = 20  # with fewer, the interval's coverage is not known
_MAP_SIDE = 1000
_MOST_DOTS = 6000
_MOST_NAMED = 40  # zones on the map


def count_file(path: Path, overwrite: bool) -> OutputFile:
    """Return the file for a count, or refuse it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise FileError(path, f"the output must be a file that ends in one of {', '.join(_SUFFIXES)}")
    refuse_survey(path)
    output = OutputFile(path, MARK, overwrite)
    output.check()
    return output


def records_of(count: Count) -> list[dict[str, Any]]:
    """Return the table's rows, with None for what is not known."""
    return count.table.astype(object).where(count.table.notna(), None).to_dict("records")


def format_count(count: Count) -> str:
    """Return what `rsd2 count` prints."""
    headers, rows = _cells(count)
    table = tabulate(
        rows, headers, disable_numparse=True, colalign=["left"] * 2 + ["right"] * (len(headers) - 2) if rows else None
    )
    return "\n".join([table, "", *remarks(count)])


def remarks(count: Count) -> Iterator[str]:
    """Yield the sentences that a reader needs beside the numbers."""
    checked = len(count.checked)
    if count.more_plots is None:
        needed = f"An interval needs at least {FEWEST_PLOTS} done plots of a random sample, and there are {checked}"
        yield f"Unchecked: this is the labels in done plots, and the detections elsewhere. {needed}."
    else:
        yield f"From {checked} plots drawn at random. The 95% interval is of what the person would have counted."
        if checked < _FEW_PLOTS:
            yield f"With fewer than {_FEW_PLOTS} plots, the interval is only a guide."
        if count.more_plots:
            yield f"About {count.more_plots:,} more plots would bring the total to ±{GOAL:.0%}."
    if count.skipped:
        yield f"The interval is wider because these plots were skipped: {', '.join(map(str, count.skipped))}."
    if partial := int((count.zones.covered < 1).sum()):
        yield f"The imagery covers only part of {partial:,} of the zones. Counts and densities are of that part."


def write_count(count: Count, output: OutputFile) -> None:
    """Write it in the format of the file's suffix."""
    suffix = output.path.suffix.lower()
    with output.claimed():
        if suffix == ".gpkg":
            shapes = count.zones.outlines.repeat(len(count.table) // len(count.zones.names))
            write_frame(output, "counts", count.table, shapes, count.zones.crs)
        elif suffix == ".csv":
            writer = csv.writer(text := io.StringIO())
            writer.writerow(count.table.columns)
            writer.writerows(
                [escape(v) if isinstance(v, str) else v for v in row.values()] for row in records_of(count)
            )
            output.write_text(printable(text.getvalue()))
        else:
            output.write_text(printable(_page(count)))


def _cells(count: Count) -> tuple[list[str], list[list[str]]]:
    rows = []
    for row in records_of(count):
        interval = "unchecked" if row["low"] is None else f"{row['low']:,.0f} to {row['high']:,.0f}"
        cells = [
            str(row["zone"]),
            row["label"],
            f"{row['detected']:,}",
            f"{row['estimate']:,.0f}",
            interval,
            str(row["plots"]),
        ]
        if row["area_km2"] is not None:
            density = "-" if row["per_km2"] is None else f"{row['per_km2']:,.1f}"
            cells += [f"{row['area_km2']:,.3f}", f"{100 * row['covered']:.3g}%", density]
        if "estimate_m2" in row:
            interval = "unchecked" if row["low_m2"] is None else f"{row['low_m2']:,.0f} to {row['high_m2']:,.0f}"
            cells += [f"{row['estimate_m2']:,.0f}", interval]
        rows.append(cells)
    headers = ["zone", "class", "detected", "estimate", "95% interval", "plots", "km²", "covered", "per km²"]
    headers = headers[: 9 if count.table["area_km2"].notna().any() else 6]
    return headers + ["objects' m²", "95% interval"] * ("estimate_m2" in count.table), rows


def _page(count: Count) -> str:
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    imagery = count.ground.imagery
    headers, rows = _cells(count)
    return Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        count=count,
        name=imagery.path.stem,
        images=len(imagery.sheets),
        headers=headers,
        rows=rows,
        remarks=list(remarks(count)),
        map=_map(count),
        date=datetime.date.today().isoformat(),
        version=rsd2.__version__,
        mark=MARK,
    )


def _map(count: Count) -> dict[str, Any]:
    """Return the SVG paths of the ground, the zones, the detections and the checked plots."""
    ground = count.ground
    sheets = ground.imagery.sheets
    is_photos = sheets[-1].mosaic < -1
    columns = math.ceil(math.sqrt(1.5 * len(sheets)))
    cell = 1.05 * np.max([(sheet.width, sheet.height) for sheet in sheets], axis=0)
    is_degrees = bool(ground.imagery.crs and ground.imagery.crs.is_geographic)
    squeeze = math.cos(math.radians(sheets[0].bounds[1])) if is_degrees else 1

    def flat(points: np.ndarray) -> np.ndarray:
        if is_photos:  # from one row into several
            apart = ground.offset(sheets[1])[0]
            numbers = (points[:, 0] / apart).round()
            points = points + np.column_stack(
                [numbers % columns * cell[0] - numbers * apart, numbers // columns * -cell[1]]
            )
        return points * (squeeze, -1)

    corners = flat(shapely.get_coordinates([*ground.parts, *count.zones.near]))
    origin, scale = corners.min(axis=0), _MAP_SIDE / np.ptp(corners, axis=0).max()

    def placed(points: np.ndarray) -> np.ndarray:
        return ((flat(points) - origin) * scale).round(1)

    def path(shape: shapely.Geometry) -> str:
        rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shapely.transform(shape, placed))))
        return " ".join("M" + " ".join(f"{x:g},{y:g}" for x, y in ring.simplify(0.3).coords) + "Z" for ring in rings)

    totals: dict[Any, float] = defaultdict(float)
    for row in records_of(count):
        totals[row["zone"]] += row["estimate"]
    areas = shapely.area(count.zones.shapes).tolist()
    shown = [
        (name, near, area) for name, near, area in zip(count.zones.names, count.zones.near, areas, strict=True) if area
    ]
    densest = max((totals[name] / area for name, _, area in shown), default=0) or 1
    zones = [
        {
            "name": name if 1 < len(shown) <= _MOST_NAMED else "",
            "at": placed(shapely.get_coordinates(shape.point_on_surface()))[0],
            "path": path(shape),
            "shade": round(0.5 * totals[name] / area / densest, 2) if len(shown) > 1 else 0,
        }
        for name, shape, area in shown
    ]
    dots = placed(count.detections.points[:: len(count.detections.points) // _MOST_DOTS + 1])
    plots = placed(ground.centres_of(count.checked))
    size = (np.ptp(corners, axis=0) * scale).round().tolist()
    dotted = "".join(f"M{x:g},{y:g}h0" for x, y in dots.tolist())
    return {
        "size": size,
        "ground": " ".join(map(path, ground.parts)),
        "zones": zones,
        "dots": dotted,
        "plots": plots.tolist(),
    }
