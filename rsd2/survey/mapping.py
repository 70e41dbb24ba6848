"""Predict over a whole survey, and join its labels and detections into the finished map."""

import logging
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from rsd2.errors import FileError
from rsd2.io.layer_records import layer_digest, layer_records
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import MARK
from rsd2.io.rasters.georeference import reproject
from rsd2.io.scratch import plain_vector
from rsd2.io.survey.features import FeatureTable
from rsd2.io.survey.file import Layers, SurveyFile, detection_tables
from rsd2.io.survey.imagery import require_image
from rsd2.io.survey.notes import refuse_survey
from rsd2.io.writers.geopackage import OutputLayers
from rsd2.io.writers.layers import draft_file, write_features, write_frame
from rsd2.survey.faint import store_faint

if TYPE_CHECKING:
    from rsd2.runtime.model import ModelFile
    from rsd2.scene.result import Results

logger = logging.getLogger(__name__)


def map_survey(file: SurveyFile, model: "ModelFile", only: Sequence[str]) -> "Results":
    """Replace the detections with a model's, over all of the imagery."""
    from rsd2.scene.jobs import Setup
    from rsd2.scene.prediction import Request, predict_images

    is_set_aside = _set_aside_changed_detections(file)
    errors: list[FileError] = []
    images: list[Any] = [require_image(file.imagery.file(sheet), file.path) for sheet in file.imagery.sheets]
    request = Request(output=file.path, only=only, overwrite=is_set_aside, keep_faint=True)
    results = predict_images(images, Setup(model), request, errors.append)
    if results:
        with file.writing() as layers:
            store_faint(layers.database, file.imagery, results)
    if errors:
        raise errors[0]
    return results


def finished_map(layers: Layers) -> Any:
    """Return a GeoDataFrame of the labels within done plots, and the detections elsewhere."""
    import geopandas  # slow to import
    import pandas

    imagery = layers.imagery
    done = [plot for plot in layers.plots() if plot.done]
    if not layers.is_mapped:
        logger.warning("%s has not been predicted on, so its map has only the labels of done plots", imagery.path)
    labels = layers.within(done)

    def frame(table: FeatureTable, ids: Sequence[int], *, are_wanted: bool) -> Any:
        rows = table.read("label", "score", "image_path")
        shapes = shapely.transform(rows.shapes, lambda points: reproject(points, table.crs, imagery.crs))
        values = rows.values | {"score": rows.values["score"].astype(float), "checked": are_wanted}
        whole = geopandas.GeoDataFrame(
            values, index=rows.ids, geometry=shapes, crs=imagery.crs and imagery.crs.to_wkt()
        )
        return whole[np.isin(rows.ids, ids) == are_wanted]

    checked = frame(layers.table("labels"), list(labels), are_wanted=True)
    for place, column in enumerate(("label", "image_path")):
        checked[column] = [labels[number][place] for number in checked.index]
    parts = [checked]
    for table in detection_tables(layers.database):
        parts.append(frame(table, list(layers.within(done, table)), are_wanted=False))
    return pandas.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def map_file(path: Path, overwrite: bool) -> OutputFile:
    """Return the file for a finished map, or refuse it."""
    if path.suffix.lower() != ".gpkg":
        raise FileError(path, "the name of a survey's finished map must end in .gpkg")
    refuse_survey(path)
    output = OutputFile(path, MARK, overwrite)
    output.check()
    return output


def write_finished_map(file: SurveyFile, output: OutputFile) -> None:
    """Write the finished map as a GeoPackage of one layer, `map`."""
    with output.claimed():
        with file.reading() as layers:
            frame = finished_map(layers)
        write_frame(output, "map", frame.drop(columns="geometry"), frame.geometry.to_numpy(), file.imagery.crs)


def _set_aside_changed_detections(file: SurveyFile) -> bool:
    """Copy the detections to another layer if someone may have changed them, and tell whether that was so."""
    import pyogrio  # slow to import

    with file.reading() as layers:
        records = layer_records(layers.database)
        changed = {
            table.name: table.crs
            for table in detection_tables(layers.database)
            if not ((record := records[table.name]) and record.matches(layer_digest(layers.database, table.name)))
        }
    for name, crs in changed.items():
        kept = next(kept for number in count(1) if (kept := f"earlier_{name}_{number}") not in records)
        with plain_vector(file.path) as source, draft_file(".gpkg") as draft:
            facts, _, shapes, values = pyogrio.raw.read(source, layer=name)
            output = OutputLayers(file.path, kept, MARK)
            options = {"driver": "GPKG", "layer": kept, "geometry_type": facts["geometry_type"]}
            options |= {"dataset_options": {"VERSION": output.version}}
            write_features(draft, shapes, dict(zip(facts["fields"], values, strict=True)), crs, **options)
            output.replace_with(draft)
        logger.warning("The layer %s may hold changes of yours, so it is kept as %s", name, kept)
    return bool(changed)
