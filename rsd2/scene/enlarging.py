"""Write a super-resolving model's image of a scene, and its mask, as tiled GeoTIFFs."""

import io
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window as RasterioWindow

from rsd2.data.settings import to_model_input
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.files import content_digest, digest
from rsd2.io.outputs import OutputFile
from rsd2.io.rasters.raster import Raster, Window
from rsd2.io.writers.geotiff import create_enlarged
from rsd2.progress_bar import progress_bar
from rsd2.scene.detector import Detector
from rsd2.scene.progress import Progress
from rsd2.scene.scenes import Scene
from rsd2.scene.tiles.reading import row_by_row
from rsd2.scene.tiles.tiling import Tiling

logger = logging.getLogger(__name__)

_BLOCK = 256  # input pixels
_HALO = 32  # context for the network, which is cut off again


def check_enlarging(detector: Detector, output: Path) -> None:
    """Fail before the work, not after it."""
    if detector.contract.enlargement == 1:
        raise Rsd2Error("the model does not super-resolve, so there is no enlarged scene to save")
    if output.suffix.lower() not in (".tif", ".tiff"):
        raise FileError(output, "an enlarged scene's name must end in .tif")


def enlarged_files(detector: Detector, output: Path, overwrite: bool) -> dict[str, OutputFile]:
    """Return a file for each result: `output`, and beside it <name>_mask.tif if the model segments."""
    paths = {"sr_image": output}
    if "sem_seg" in detector.contract.gives and not detector.finds_objects:
        paths["sem_seg"] = output.with_stem(f"{output.stem}_mask")
    return {name: OutputFile(path, overwrite=overwrite) for name, path in paths.items()}


def enlarge_scene(detector: Detector, scene: Scene, files: dict[str, OutputFile], progress: Progress) -> None:
    """Blocks are kept in `progress` as they are finished, since a kill would spoil a half-written GeoTIFF."""
    key = digest(scene.key, "enlarged", _BLOCK, _HALO)
    if not progress.finished(_written_key(key, files)):
        blocks = Tiling(scene.place.width, scene.place.height, _BLOCK, 0)
        _enlarge_blocks(detector, scene, blocks, progress, key)
        _write(detector, scene, blocks, files, progress, key)
        progress.add(_written_key(key, files), 0, b"")
        progress.forget(key)
    logger.info("Wrote %s", " and ".join(str(file.path) for file in files.values()))


def _written_key(key: str, files: dict[str, OutputFile]) -> str:
    return digest(key, [(file.path, content_digest(file.path)) for file in files.values() if file.path.exists()])


def _enlarge_blocks(detector: Detector, scene: Scene, blocks: Tiling, progress: Progress, key: str) -> None:
    factor = detector.contract.enlargement
    left = sorted(set(range(len(blocks))) - progress.finished(key))
    if done := len(blocks) - len(left):
        logger.info("Carrying on: %d of %d blocks were enlarged", done, len(blocks))
    with Raster(scene.image, detector.pixels) as raster, row_by_row(raster, _BLOCK + 2 * _HALO) as read:
        raster.stretch = scene.stretch
        for number in progress_bar(left, "enlarging", len(blocks), initial=done, unit="block"):
            bounds = blocks.bounds[number]
            low = np.maximum(bounds[:2] - _HALO, 0)
            high = np.minimum(bounds[2:] + _HALO, (raster.width, raster.height))
            results = _enlarge(detector, read(Window(*low.tolist(), *(high - low).tolist())))
            x1, y1, x2, y2 = (bounds - np.tile(low, 2)) * factor
            arrays: dict[str, Any] = {name: values[:, y1:y2, x1:x2] for name, values in results.items()}
            if (valid := raster.validity(blocks.window(number))) is not None:
                arrays["valid"] = valid
            np.savez(packed := io.BytesIO(), **arrays)
            progress.add(key, number, packed.getvalue())


@torch.no_grad()
def _enlarge(detector: Detector, pixels: np.ndarray) -> dict[str, np.ndarray]:
    """Return each result as uint8 (bands, height, width)."""
    outputs = detector.model.enlarge(to_model_input(pixels, detector.image_format))
    image = outputs["sr_image"].clamp(0, 255).round().byte().cpu().numpy()
    results = {"sr_image": image[::-1] if detector.image_format == "BGR" and len(image) == 3 else image}
    if "sem_seg" in outputs:
        results["sem_seg"] = (outputs["sem_seg"][1:] > outputs["sem_seg"][:1]).byte().cpu().numpy()
    return results


def _write(
    detector: Detector, scene: Scene, blocks: Tiling, files: dict[str, OutputFile], progress: Progress, key: str
) -> None:
    factor = detector.contract.enlargement
    bands = {"sr_image": detector.pixels.channels, "sem_seg": 1}
    with ExitStack() as stack:
        datasets = {
            name: stack.enter_context(create_enlarged(file, scene.place, bands[name], factor))
            for name, file in files.items()
        }
        for number, packed in progress_bar(progress.read(key), "writing", len(blocks), unit="block"):
            arrays = np.load(io.BytesIO(packed))
            window = RasterioWindow(*(side * factor for side in blocks.window(number)))
            for name, dataset in datasets.items():
                dataset.write(arrays[name], window=window)
                if "valid" in arrays:
                    dataset.write_mask(arrays["valid"].repeat(factor, 0).repeat(factor, 1), window=window)
