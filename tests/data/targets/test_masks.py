import numpy as np
import pytest
from PIL import Image
from scipy.sparse.linalg import spsolve

from rsd2 import Rsd2Error
from rsd2.data.augmentations.transforms import ColorJitter
from rsd2.data.sampling.crops import CropSampler
from rsd2.data.targets import saliency as saliency_module
from rsd2.data.targets.masks import Masks
from rsd2.data.targets.saliency import saliency
from rsd2.io.rasters.raster import Raster


def scene(box, size=(160, 120)):
    pixels = np.random.default_rng(0).normal((60, 110, 70), 4, (*size[::-1], 3))
    truth = np.zeros(size[::-1], bool)
    truth[box[1] : box[3], box[0] : box[2]] = True
    pixels[truth] += (170, 20, 20)
    return pixels.astype(np.uint8), truth


def iou(first, second):
    return (first & second).sum() / (first | second).sum()


@pytest.fixture
def record(tmp_path):
    box = [50, 30, 110, 70]
    pixels, truth = scene(box)
    for folder, picture in (("images", Image.fromarray(pixels)), ("maps", Image.fromarray(truth[::2, ::2]))):
        (tmp_path / folder).mkdir()
        picture.save(tmp_path / folder / "a.png")
    objects = [{"bbox": box, "bbox_mode": 0, "category_id": 0}]
    return {"file_name": str(tmp_path / "images/a.png"), "width": 160, "height": 120, "annotations": objects}


@pytest.mark.parametrize("box", [(50, 30, 100, 70), (10, 10, 40, 40), (0, 40, 50, 80), (110, 0, 160, 50)])
def test_an_object_is_salient_even_on_the_border(box):
    pixels, truth = scene(box)
    values = saliency(pixels)
    assert iou(values > values.mean(), truth) > 0.9


def test_the_iterated_walk_is_within_a_grey_level_of_the_exact_one(monkeypatch):
    pixels = np.random.default_rng(0).integers(0, 255, (12, 16, 3), np.uint8).repeat(5, axis=0).repeat(5, axis=1)
    iterated = saliency(pixels)
    monkeypatch.setattr(saliency_module, "cg", lambda system, pull, **_: (spsolve(system, pull), 0))
    assert 0 < np.abs(iterated - saliency(pixels)).max() < 0.5 / 255


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (40, 3), (50, 50)])
def test_tiny_and_flat_images_have_a_map(shape):
    assert not saliency(np.full((*shape, 3), 90, np.uint8)).any()
    values = saliency(np.random.default_rng(0).integers(0, 255, (*shape, 3), np.uint8))
    assert values.shape == shape and 0 <= values.min() <= values.max() <= 1


@pytest.mark.parametrize(("source", "step"), [("saliency", 10), ("folder", 10), ("boxes", 90)])
def test_the_mask_follows_the_image(record, tmp_path, source, step):
    masks = Masks(source, str(tmp_path / "maps"))
    samples = CropSampler([record], size=128, scale=0.9, scale_jitter=1.3, flip=True, rotation_step=step, masks=masks)
    for index in range(12):
        item = samples[index]
        image = item["image"].numpy()
        mask = item["sem_seg"].numpy()
        assert iou(mask == 1, image[0] > 145) > 0.88
        if source != "boxes":
            assert ((mask == 255) != (image == 127).all(axis=0)).mean() < 0.03


def test_saliency_is_computed_once_and_outside_the_data_folder(record, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    first = Masks("saliency").read(record)
    monkeypatch.setattr(saliency_module, "saliency", None)
    assert (Masks("saliency").read(record) == first).all()
    assert [path.name for path in (tmp_path / "images").iterdir()] == ["a.png"]


def test_a_missing_map_fails_before_training(record, tmp_path):
    (tmp_path / "maps/a.png").rename(tmp_path / "maps/b.png")
    with pytest.raises(Rsd2Error, match="has no mask named a"):
        CropSampler([record], size=64, masks=Masks("folder", str(tmp_path / "maps")))


def test_an_overview_is_the_mean_of_each_block(record):
    with Raster(record["file_name"]) as raster:
        wanted = raster.read().reshape(30, 4, 40, 4, 3).mean(axis=(1, 3))
        assert np.abs(raster.overview(40) - wanted).max() <= 1


def test_hue_turns_colours_and_leaves_grey():
    np.random.seed(0)
    pixels = np.array([[[200, 60, 60], [90, 90, 90]]], np.uint8)
    red, grey = ColorJitter(0, hue=90).get_transform(pixels).apply_image(pixels)[0].astype(int)
    assert grey.tolist() == [90, 90, 90] and abs(red.sum() - 320) <= 2 and red[1] != red[2]
