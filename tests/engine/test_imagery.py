import numpy as np
import pytest
from rasterio import Affine

import rsd2
from rsd2.config.overrides import Draft
from rsd2.data.dataset import read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.sampling.crops import CropSampler
from rsd2.engine.imagery import describe_imagery
from rsd2.recipe.fitting import fit_to_data
from tests.helpers import write_files, write_raster
from tests.scene.stand_in import paint


def survey(folder, sizes):
    """One hut of 20 m square, in an image of each pixel size along x and y."""
    for number, (x, y) in enumerate(sizes):
        box = [round(metres / size) for metres, size in zip((30, 30, 50, 50), (x, y, x, y), strict=True)]
        place = {"crs": "EPSG:32633", "transform": Affine(x, 0, 5e5, 0, -y, 5e6)}
        write_raster(folder / f"train/{number}.tif", paint([box], round(90 / x), round(90 / y)), **place)
        write_files(folder, {f"train/{number}.txt": "hut {} {} {} {}".format(*box)})
    write_files(folder, {"val/v.png": (50, 50), "val/v.txt": "hut 1 2 30 40"})
    return read_dataset(folder)


def test_training_sees_an_object_at_one_size_in_images_of_any_resolution(tmp_path):
    dataset = survey(tmp_path, [(0.5, 0.5), (0.125, 0.125), (1, 1), (0.25, 2), (0.5, 0.5)])
    cfg = rsd2.load_config("Fusion/tuned.yaml", ["INPUT.SAMPLER.SCALE_JITTER", 1, "INPUT.SAMPLER.COLOR_JITTER", 0])
    fit_to_data(Draft(cfg, []), dataset)
    assert (cfg.INPUT.PIXEL_SIZE, cfg.INPUT.SCALE, cfg.MODEL.FUSION.ANCHORS) == (0.5, 1, [[40, 40]] * 2)

    sampler, seen = CropSampler(cfg, to_dicts(dataset.split("train"), dataset.classes)), set()
    for sample in map(sampler.__getitem__, range(30)):
        rows, columns = np.nonzero(sample["image"][0].numpy() > 160)
        bright = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
        (box,) = sample["instances"].gt_boxes.tensor.numpy()
        np.testing.assert_allclose(box, bright, atol=1.5)
        np.testing.assert_allclose(box[2:] - box[:2], 40, atol=0.01)
        seen.add(sample["file_name"])
    assert len(seen) == 5


def test_an_image_of_an_absurd_resolution_is_refused_before_training(tmp_path):
    dataset = survey(tmp_path, [(0.5, 0.5), (0.5, 0.5), (10, 10)])
    with pytest.raises(rsd2.Rsd2Error, match=r"2\.tif: its pixels are 10 m, but the model's are 0\.5 m"):
        describe_imagery(rsd2.load_config("Fusion/tuned.yaml"), to_dicts(dataset.split("train"), dataset.classes))
