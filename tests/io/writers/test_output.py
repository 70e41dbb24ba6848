import numpy as np
import pytest

from rsd2.io.rasters.raster import Raster
from rsd2.io.writers import record
from rsd2.io.writers.output import Output
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
from tests.helpers import UTM, write_raster


@pytest.mark.parametrize("suffix", [".csv", ".json", ".geojson"])
def test_many_detections_are_written_in_parts_to_the_same_file(tmp_path, monkeypatch, suffix):
    with Raster(write_raster(tmp_path / "a.tif", np.ones((1, 9, 9), np.uint8), **UTM)) as raster:
        place = raster.georeference
    boxes = np.arange(7)[:, None] + np.array([0.0, 0, 1, 2])
    detections = Detections(UprightBoxes(boxes), np.linspace(1, 0, 7), np.arange(7) % 2)
    images = [record.ImageDetections("a", place, ["b", "c"], part) for part in (Detections.empty(), detections)]
    Output(path := tmp_path / f"out{suffix}").write(images)
    whole = path.read_bytes()
    monkeypatch.setattr(record, "_PART", 3)
    Output(path).write(images)
    assert path.read_bytes() == whole and whole.count(b"0.8333333") == 1
