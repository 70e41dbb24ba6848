"""Make a survey: of imagery, or of the GeoPackage that a prediction wrote."""

import logging
import os
import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.database import connect, transaction
from rsd2.io.files import atomic_path, file_digest, refuse_overwriting
from rsd2.io.layer_records import columns, layer_records
from rsd2.io.provenance import SURVEY_LAYER
from rsd2.io.rasters.raster import PixelSettings, Raster
from rsd2.io.survey.file import Layers, detection_tables, require_known_version
from rsd2.io.survey.imagery import Imagery, exists, require_image
from rsd2.io.survey.notes import OWN_LAYERS, has_note, named_file, read_note, relative_name, write_notes
from rsd2.io.survey.schema import add_empty, write_empty
from rsd2.io.survey.styles import store_styles
from rsd2.progress_bar import progress_bar
from rsd2.scene.inputs import find_inputs
from rsd2.scene.sheets.dates import survey_numbers
from rsd2.survey.models import store_model

logger = logging.getLogger(__name__)


def create_survey(path: Path, inputs: Any) -> None:
    """Make a survey of some imagery. A GeoPackage that is there keeps all that it has, and gets the new images."""
    if path.suffix.lower() != ".gpkg" or path.is_dir():
        raise FileError(path, "a survey must be a file that ends in .gpkg")
    images = image_files(inputs)
    refuse_overwriting([path], images)
    if path.exists() and path.stat().st_size:
        complete_survey(path, images)
        return
    imagery = describe_imagery(path, images)
    with atomic_path(path) as scratch:
        write_empty(scratch, ["plots"], imagery.crs, "Polygon")
        with transaction(path, scratch) as database:
            _install(database, imagery)


def complete_survey(path: Path, more: Sequence[Path] = ()) -> None:
    """Give a GeoPackage whatever it lacks as a survey, and take in the images and the model of its last prediction."""
    with connect(path) as database:
        require_known_version(database, path)
        note = read_note(database, "imagery")
        prediction = read_note(database, "prediction", {})
        known = Imagery.from_note(path, note) if note else None
        aliases = prediction.get("images", {})
        if not known:
            _refuse_users_layers(database, path)
            if not (aliases and all(exists(named_file(name, path)) for name in aliases.values())):
                aliases = _find_images(database, path, more)
    old = [sheet.name for sheet in known.sheets] if known else []
    names = list(dict.fromkeys([*old, *aliases.values(), *(relative_name(image, path) for image in more)]))
    if not names:
        raise FileError(path, f"is no survey, and names no images. Make one with `rsd2 review IMAGERY -o {path.name}`")
    if names == old and not prediction:
        return
    imagery = known if known and names == old else describe_imagery(path, [named_file(name, path) for name in names])
    if known and imagery.crs != known.crs:
        raise FileError(path, f"is in {known.crs or 'pixels'}, and the new images are not; make a survey of their own")
    imagery.aliases = (known.aliases if known else {}) | {old: new for old, new in aliases.items() if old != new}
    with transaction(path) as database:
        _install(database, imagery)
        _take_model(database, path, prediction)
        write_notes(database, prediction={})


def image_files(inputs: Any) -> list[Path]:
    """Return the images that a user's inputs stand for. All must be files."""
    found, errors = find_inputs(inputs)
    if errors or not found:
        raise errors[0] if errors else Rsd2Error("there is no imagery")
    images = [image for image in found if isinstance(image, Path)]
    if other := next((image for image in found if not isinstance(image, Path)), None):
        raise FileError(
            str(other), "is no file, but the GeoPackage names its imagery by paths; save it as a GeoTIFF first"
        )
    return images


def describe_imagery(path: Path, images: Sequence[Path]) -> Imagery:
    """Open each image, for the GeoPackage `path`."""
    places = []
    for image in progress_bar(images, "opening", unit="image", leave=False):
        with Raster(require_image(image, path)) as raster:
            places.append(raster.georeference)
    return Imagery.of(path, images, places, survey_numbers(images, places, PixelSettings()))


def _install(database: sqlite3.Connection, imagery: Imagery) -> None:
    tables = detection_tables(database)
    if not has_note(database, "imagery"):
        has_points = any(table.has_points for table in tables)
        add_empty(
            database, [*["detections"][len(tables) :], *OWN_LAYERS], imagery.crs, "Point" if has_points else "Polygon"
        )
    if not read_note(database, "classes") and (tables := [table for table in tables if table.last_id]):
        classes = sorted({name for table in tables for name in table.distinct("label") if name})
        kinds = {"point": tables[0].has_points, "oriented": "bearing" in tables[0].columns}
        kinds["outline"] = "area_m2" in tables[0].columns
        geometry = next((name for name, fits in kinds.items() if fits), "upright")
        write_notes(database, classes=classes)
        if not (read_note(database, "geometry") or Layers(database, imagery).table("labels").last_id):
            add_empty(database, ["labels"], imagery.crs, "Point" if tables[0].has_points else "Polygon")
            write_notes(database, geometry=geometry)
    write_notes(database, imagery=imagery.to_note())
    store_styles(Layers(database, imagery))


def _take_model(database: sqlite3.Connection, path: Path, prediction: Mapping[str, Any]) -> None:
    """A survey with no model of its own goes on from the one that predicted, if that is still as it was."""
    if prediction.get("model") and not has_note(database, "model"):
        model = named_file(prediction["model"], path)
        if model.is_file() and file_digest(model) == prediction["digest"]:
            store_model(database, model)


def _refuse_users_layers(database: sqlite3.Connection, path: Path) -> None:
    records = {name.lower(): record for name, record in layer_records(database).items()}
    for name in OWN_LAYERS:
        if columns(database, name) and getattr(records.get(name), "kind", "") != SURVEY_LAYER:
            raise FileError(path, f"has a layer {name} of its own, and a survey needs that name; rename the layer")


def _find_images(database: sqlite3.Connection, path: Path, given: Sequence[Path]) -> dict[str, str]:
    """Find the images that detections name, as they were typed: from the file's folder, those above it, or here.

    Where the whole name leads nowhere, ever fewer of its last parts are tried, since the imagery may have moved.
    """
    names = {name for table in detection_tables(database) for name in table.distinct("image_path") if name}
    folders = [*path.absolute().parents, Path.cwd()]
    by_ending = {image.parts[start:]: image for image in given for start in range(len(image.parts))}
    found = {}
    for name in sorted(names):
        parts = PureWindowsPath(name).parts
        endings = [parts[start:] for start in range(len(parts))]
        places = [by_ending[ending] for ending in endings if ending in by_ending]
        places += [folder / name for folder in folders[:1]]
        places += [Path(folder, *ending) for ending in endings for folder in folders]
        if not (image := next(filter(os.path.isfile, places), None) or next(filter(exists, places), None)):
            remedy = f"Say where the imagery is, with `rsd2 review IMAGERY -o {path.name}`"
            raise FileError(path, f"its detections are of {name}, which is not beside it. {remedy}")
        found[name] = relative_name(image, path)
    return found
