"""Map two dates, and write what has changed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.database import transaction
from rsd2.io.files import refuse_overwriting
from rsd2.io.provenance import MARK
from rsd2.io.rasters.pool import RasterPool
from rsd2.io.survey.features import FeatureTable
from rsd2.io.survey.imagery import Imagery
from rsd2.io.survey.notes import is_survey, write_notes
from rsd2.io.survey.styles import store_change_style
from rsd2.io.writers.geopackage import OutputLayers
from rsd2.io.writers.layers import draft_file, write_features
from rsd2.runtime.model import ModelFile
from rsd2.scene.jobs import Setup
from rsd2.scene.prediction import Request, predict_images
from rsd2.scene.result import Results
from rsd2.survey.change.judging import GONE, KEPT, NEW, UNSURE, Date, Evidence, compare
from rsd2.survey.change.verdicts import LAYER
from rsd2.survey.making import describe_imagery, image_files


def find_change(before: Any, after: Any, path: Path, model: ModelFile, only: Sequence[str], overwrite: bool) -> Any:
    """Write the layer of changes, and return it as a GeoDataFrame."""
    import geopandas  # slow to import

    if path.suffix.lower() != ".gpkg":
        raise FileError(path, "the output's name must end in .gpkg")
    if is_survey(path):
        raise FileError(path, "is a survey; the changes need a file of their own")
    files = [image_files(before), image_files(after)]
    refuse_overwriting([path], [*files[0], *files[1]])
    output = OutputLayers(path.absolute(), LAYER, MARK, overwrite)
    with output.claimed():
        imageries = [describe_imagery(output.path, own) for own in files]
        _check_comparable(*imageries)
        results = [_predicted(own, model, only) for own in files]
        dates = [Date.of(imagery, own) for imagery, own in zip(imageries, results, strict=True)]
        pools = [RasterPool(own[0].pixels) for own in results]
        try:
            evidence = compare(dates[0], dates[1], pools)
        finally:
            for pool in pools:
                pool.clear()
        crs = imageries[1].crs
        parts = [_rows(dates, evidence, is_after, results[0][0].classes, crs) for is_after in (False, True)]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        shapes = columns.pop("geometry")
        options = {"driver": "GPKG", "layer": LAYER, "geometry_type": dates[0].found.shapes.map_type}
        with draft_file(".gpkg") as draft:
            write_features(
                draft,
                shapely.to_wkb(shapes),
                columns,
                crs,
                dataset_options={"VERSION": output.version},
                layer_options={"DESCRIPTION": output.description},
                **options,
            )
            output.replace_with(draft)
        with transaction(output.path) as database:
            write_notes(database, dates=[imagery.to_note() for imagery in imageries])
            store_change_style(database, FeatureTable(database, LAYER))
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs and crs.to_wkt())


def _check_comparable(before: Imagery, after: Imagery) -> None:
    for imagery in (before, after):
        if other := next((sheet for sheet in imagery.sheets if sheet.mosaic != imagery.sheets[0].mosaic), None):
            cause = "has no georeference" if other.mosaic < 0 else "shows the ground of another image of its date"
            raise FileError(imagery.file(other), f"{cause}. Each date must be one photo, or sheets of one map")
    if bool(before.crs) != bool(after.crs):
        raise Rsd2Error("only one of the two dates has a CRS, so they cannot be laid over each other")
    outlines = (place.to_map(place.outline(), before.crs) for place in map(after.place, after.sheets))
    if not any(before.near(shapely.multipoints(outline).envelope) for outline in outlines):
        raise Rsd2Error("the two dates show no ground in common; check their georeference")


def _predicted(images: list[Any], model: ModelFile, only: Sequence[str]) -> Results:
    def fail(error: FileError) -> None:
        raise error

    results = predict_images(images, Setup(model), Request(only=only, keep_faint=True, as_map=True), fail)
    for result in results:
        for name, reason in result.not_counted.items():  # or all that the other date has would seem a change
            raise FileError(str(result.path), f"cannot be compared for {name}: {reason}. --only chooses the classes")
    return results


def _rows(
    dates: Sequence[Date], evidence: Sequence[Evidence], is_after: bool, classes: Sequence[str], crs: CRS | None
) -> dict[str, np.ndarray]:
    """Return the columns of one date's objects. One that both dates have is given once, as the later date has it."""
    date, own = dates[is_after], evidence[is_after]
    rows = np.flatnonzero(date.is_sure & (is_after | (own.partners < 0)))
    is_kept, is_changed = own.is_kept, own.is_changed(date.found.scores)
    changes = np.select([is_kept, is_changed], [KEPT, NEW if is_after else GONE], UNSURE)
    reasons = np.select([is_kept | is_changed, own.is_shown], ["", "in doubt"], "only one date shows this ground")
    scores = [date.found.scores, np.where(is_kept | own.is_shown, own.traces, np.nan)][:: -1 if is_after else 1]
    sheets = date.imagery.sheets
    shapes = date.found.shapes[rows].polygons
    for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(date.sheets[rows])) + 1) if len(rows) else ():
        shapes[part] = date.imagery.to_map(sheets[date.sheets[rows[part[0]]]], shapes[part], crs)
    return {
        "change": changes[rows].astype(object),
        "label": np.array(classes, object)[date.found.classes[rows]],
        "score_before": scores[0][rows].round(4),
        "score_after": scores[1][rows].round(4),
        "reason": reasons[rows].astype(object),
        "date": np.full(len(rows), "after" if is_after else "before", object),
        "image_path": np.array([sheet.name for sheet in sheets], object)[date.sheets[rows]],
        "verdict": np.full(len(rows), None, object),
        "geometry": shapes,
    }
