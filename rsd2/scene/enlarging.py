"""Write a super-resolving model's image of a scene, and its mask, as tiled GeoTIFFs."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window as RasterioWindow

from rsd2.data.settings import to_model_input
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.files import atomic_path
from rsd2.io.rasters.raster import Raster, Window, gdal_settings
from rsd2.progress_bar import progress_bar
from rsd2.scene.detector import Detector
from rsd2.scene.reading import row_by_row
from rsd2.scene.tiling import Tiling

_BLOCK, _HALO = 256, 32  # input pixels. The halo is context for the network, and is cut off again


def check_enlarging(detector: Detector, output: Path) -> None:
    if getattr(detector.model, "enlargement", 1) == 1:
        raise Rsd2Error("the model does not super-resolve, so there is no enlarged scene to save")
    if output.suffix.lower() not in (".tif", ".tiff"):
        raise FileError(output, "an enlarged scene's name must end in .tif")


def enlarge_scene(detector: Detector, path: Path, output: Path) -> list[Path]:
    """Returns what it wrote: `output`, and beside it <name>_mask.tif if the model segments."""
    factor, files = detector.model.enlargement, dict[str, Any]()
    paths = {"sr_image": output, "sem_seg": output.with_stem(f"{output.stem}_mask")}
    if any(target.exists() and target.samefile(path) for target in paths.values()):
        raise FileError(path, "would be overwritten by its own enlargement")
    try:
        with Raster(path, detector.pixels) as raster, ExitStack() as stack:
            stack.enter_context(gdal_settings())
            read, blocks = (
                stack.enter_context(row_by_row(raster, _BLOCK + 2 * _HALO)),
                Tiling(raster.width, raster.height, _BLOCK, 0),
            )
            for bounds in progress_bar(blocks.bounds, "enlarging", unit="block"):
                low, high = (
                    np.maximum(bounds[:2] - _HALO, 0),
                    np.minimum(bounds[2:] + _HALO, (raster.width, raster.height)),
                )
                results = _enlarge(detector, read(Window(*low.tolist(), *(high - low).tolist())))
                x1, y1, x2, y2 = (bounds - np.tile(low, 2)) * factor
                window = RasterioWindow(*(bounds[:2] * factor), x2 - x1, y2 - y1)
                valid = raster.validity(Window(*bounds[:2].tolist(), *(bounds[2:] - bounds[:2]).tolist()))
                for key, values in results.items():
                    if key not in files:
                        scratch = stack.enter_context(atomic_path(paths[key]))
                        files[key] = stack.enter_context(_create(scratch, raster, len(values), factor))
                    files[key].write(values[:, y1:y2, x1:x2], window=window)
                    if valid is not None:
                        files[key].write_mask(valid.repeat(factor, 0).repeat(factor, 1), window=window)
    except rasterio.errors.RasterioError as error:
        raise FileError(output, f"cannot be written: {error.__cause__ or error}") from error
    return [paths[key] for key in files]


def _enlarge(detector: Detector, pixels: np.ndarray) -> dict[str, np.ndarray]:
    """Each result as uint8 (bands, height, width)."""
    outputs = detector.model.enlarge(to_model_input(pixels, detector.image_format))
    image = outputs["sr_image"].clamp(0, 255).round().byte().cpu().numpy()
    results = {"sr_image": image[::-1] if detector.image_format == "BGR" and len(image) == 3 else image}
    if "sem_seg" in outputs:
        results["sem_seg"] = (outputs["sem_seg"][1:] > outputs["sem_seg"][:1]).byte().cpu().numpy()
    return results


def _create(path: Path, source: Raster, bands: int, factor: int) -> Any:
    profile: dict[str, Any] = {"tiled": True, "compress": "deflate", "predictor": 2, "bigtiff": "if_safer"}
    profile |= {"crs": source.crs, "photometric": "rgb" if bands == 3 else "minisblack"}
    if not source.transform.is_identity:
        profile["transform"] = source.transform @ rasterio.Affine.scale(1 / factor)
    return rasterio.open(
        path, "w", "GTiff", source.width * factor, source.height * factor, bands, dtype="uint8", **profile
    )
