import numpy as np
import pytest

from rsd2.data.sampling import windows
from rsd2.io.rasters.raster import PixelSettings, Window
from tests.helpers import write_raster


@pytest.mark.parametrize("has_room", [True, False])
def test_windows_are_the_same_however_a_file_is_laid_out_and_held(tmp_path, monkeypatch, has_room):
    for name, value in {"_STRIP_VALUES": 50_000, "_SMALL_VALUES": 1000, "_MOST_OPEN": 2}.items():
        monkeypatch.setattr(windows, name, value)
    monkeypatch.setattr(windows.WindowReader, "_has_room", lambda *_: has_room)
    random = np.random.default_rng(0)
    layouts = [{"driver": "PNG"}, {"compress": "deflate"}, *[{"tiled": True}] * 3]
    images = random.integers(0, 256, (len(layouts), 3, 50, 1100), np.uint8)
    paths = [write_raster(tmp_path / str(number), images[number], **layout) for number, layout in enumerate(layouts)]
    reader = windows.WindowReader(PixelSettings())
    for number, x, y in random.integers(0, (len(paths), 1000, 20), (40, 3)).tolist():
        expected = images[number, :, y : y + 30, x : x + 100].transpose(1, 2, 0)
        np.testing.assert_array_equal(reader.read(str(paths[number]), Window(x, y, 100, 30)), expected)
