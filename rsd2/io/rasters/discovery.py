"""Which of a folder's files are its images."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsd2.errors import FileError
from rsd2.io.archives import archive_around, local_file, unpacked
from rsd2.io.layer_records import has_tiles
from rsd2.io.rasters.band_files import band_files, join_bands
from rsd2.io.rasters.drivers import IMAGE_SUFFIXES
from rsd2.io.rasters.elevation import elevation_models
from rsd2.io.rasters.guard import IsOwn, check_found, within
from rsd2.io.rasters.raster import Raster
from rsd2.io.rasters.sources import is_raw

_LABEL_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb", ".parquet", ".kml", ".kmz", ".csv", ".txt", ".xml")


class Images(NamedTuple):
    """A folder's images. Each piece of ground is in `paths` once, as far as the files tell."""

    paths: list[Path]
    spares: list[Path]  # other views of the same pixels, which a label file may still name
    notes: list[tuple[Path, str]]  # what was joined or passed over, for the user
    refused: list[FileError]


def find_images(files: Sequence[Path], own_folders: Sequence[Path]) -> Images:
    """The images among `files`, with a scene's band files joined, and without what a VRT only repeats.

    A VRT may draw on those files, and on what lies in `own_folders`. One within an archive, on that archive alone.
    """
    images = Images([], [], [], [])
    paths = list(filter(is_raster, files))
    hidden = _choose_between_vrts_and_sources(paths, files, own_folders, images)
    joined, by_products = join_bands(path for path in paths if path not in hidden)
    if models := dict.fromkeys(elevation_models(joined)):
        images.spares.extend(models)
        images.notes.extend(
            (path, "it is an elevation model or the like, over a picture's ground; passed over") for path in models
        )
    images.paths.extend(path for path in joined if path not in models)
    images.spares.extend(by_products)
    for scene in joined:
        if bands := band_files(scene):
            images.notes.append((scene, f"{len(bands)} files are read as the bands of one scene, in this order"))
    if by_products:
        note = f"it and {len(by_products) - 1} more are a scene's masks, previews or coarser copies; passed over"
        images.notes.append((by_products[0], note))
    return images


def is_raster(path: Path) -> bool:
    """Tell whether a file in a folder counts as an image: by its suffix, by its header, or as a GeoPackage of tiles."""
    suffix = path.suffix.lower()
    return suffix in IMAGE_SUFFIXES or (has_tiles(local_file(path)) if suffix == ".gpkg" else is_raw(local_file(path)))


def _choose_between_vrts_and_sources(
    paths: list[Path], files: Sequence[Path], own_folders: Sequence[Path], images: Images
) -> set[Path]:
    """Returns the paths to leave out. A VRT stands for its sources if it adds bands, a place, ground or labels."""
    vrts = [path for path in paths if path.suffix.lower() == ".vrt"]
    if not vrts:
        return set()
    listed = {local_file(path).resolve(): path for path in paths}
    labelled = {path.stem.casefold() for path in files if path.suffix.lower() in _LABEL_SUFFIXES}
    in_own_folder = within(*own_folders)
    hidden = set()
    for path in vrts:
        archive = archive_around(path)
        is_own: IsOwn = within(unpacked(archive)) if archive else lambda f: f.resolve() in listed or in_own_folder(f)
        try:
            checked = filter(is_raster, check_found(local_file(path), is_own))
            drawn_on = [listed.get(file.resolve()) for file in checked]
            sources = [source for source in drawn_on if source]
            adds_something = bool(sources) and _adds_to(path, sources)
        except (FileError, OSError) as error:
            cause = error.args[1] if isinstance(error, FileError) and error.args[0] == local_file(path) else error
            images.refused.append(FileError(path, f"{cause}. A VRT that you do not name may only join your own images"))
            hidden.add(path)
            continue
        if adds_something or None in drawn_on or path.stem.casefold() in labelled:
            spares = sources
            note = f"it stands for {len(sources)} files, which are not read by themselves"
        else:
            spares = [path]
            note = "it only repeats other images here, which are read in its place"
        if spares:
            images.notes.append((path, note))
        images.spares.extend(spares)
        hidden.update(spares)
    return hidden


def _adds_to(vrt: Path, sources: list[Path]) -> bool:
    """Tell whether a VRT stacks its sources' bands, gives them a place, or corrects its one source."""
    with Raster(vrt) as ours, Raster(sources[0]) as theirs:
        places = [(raster.georeference.crs, raster.georeference.transform) for raster in (ours, theirs)]
        has_place = [bool(crs) and not transform.is_identity for crs, transform in places]
        if len(ours.data_bands) > len(theirs.data_bands) or has_place == [True, False]:
            return True
        if len(sources) > 1 or (ours.width, ours.height) != (theirs.width, theirs.height):
            return False
        return places[0] != places[1] or not np.array_equal(ours.sample(64), theirs.sample(64))
