"""A mask picture for each image."""

import numpy as np
import pytest
import rasterio.features
from PIL import Image

from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io.labels.options import ReadOptions
from rsd2.scene.inputs import find_inputs
from tests.helpers import UTM, write_raster

PHOTO = np.random.default_rng(0).integers(0, 255, (48, 64, 3), np.uint8)
OBJECTS = np.zeros((48, 64), np.uint8)
OBJECTS[4:24, 4:24] = 1
OBJECTS[10:16, 10:16] = 0  # a hole
OBJECTS[4:24, 24:34] = 2  # touches the first
OBJECTS[30:40, 4:14] = 3
OBJECTS[40:46, 14:20] = 4  # meets the third at a corner
OBJECTS[30:40, 40:60] = 5
CLASSES = np.array([0, 1, 2, 1, 1, 2], np.uint8)[OBJECTS]
COLOURS = np.array([[0, 0, 0], [255, 0, 0], [0, 128, 255]], np.uint8)
AREAS = [364, 200, 100, 36, 200]


def write(root, files):
    for name, content in files.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content)
        else:
            (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(path)
    return root


def read(root, mask, others=(), format=None):
    files = {"images/a.png": PHOTO, "masks/a.png": mask, **dict(others)}
    (image,) = read_dataset(write(root, files), ReadOptions(format)).images
    return sorted((label.name, label.shape.area) for label in image.labels)


def named(*names):
    return sorted(zip(np.array(names)[[0, 1, 0, 0, 1]], AREAS, strict=True))


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("images/a.jpg", "masks/a.png"),
        ("Images/A.jpg", "Labels/a_label.png"),
        ("a.png", "a_mask.png"),
        ("7_sat.jpg", "7_mask.png"),
        ("img/image_7.png", "gt/mask_7.png"),
        ("roof_segmentation/train/a.png", "roof_segmentation/train_labels/a.tif"),
    ],
)
def test_a_mask_finds_its_image_and_is_never_imagery(tmp_path, image, mask):
    dataset = read_dataset(write(tmp_path, {image: PHOTO, mask: (OBJECTS > 0).astype(np.uint8) * 255}))
    assert (dataset.format, dataset.classes, dataset.problems) == ("masks", ["object"], [])
    (labelled,) = dataset.images
    assert [labelled.path] == [tmp_path / image] == find_inputs(tmp_path)[0]
    assert len(labelled.labels) == 4
    painted = rasterio.features.rasterize([label.shape for label in labelled.labels], OBJECTS.shape)
    np.testing.assert_array_equal(painted, OBJECTS > 0)


def test_a_photograph_with_such_a_name_stays_imagery(tmp_path):
    assert len(find_inputs(write(tmp_path, {"ann_arbor/1.png": PHOTO, "detroit/1.png": PHOTO}))[0]) == 2


def test_namesakes_in_two_splits_keep_their_own_masks(tmp_path):
    files = {f"{split}/images/a.png": PHOTO for split in ("train", "val")}
    files |= {"train/masks/a.png": OBJECTS == 1, "val/masks/a.png": OBJECTS == 3}
    dataset = read_dataset(write(tmp_path, files))
    assert [(*image.splits, image.labels[0].shape.area) for image in dataset.images] == [("train", 364), ("val", 100)]


@pytest.mark.parametrize(
    ("mask", "others", "names"),
    [
        (CLASSES, {}, ("1", "2")),
        (CLASSES, {"classes.txt": "roof\npool\n"}, ("roof", "pool")),
        (CLASSES * 100, {"classes.txt": "Background\nroof\npool\n"}, ("roof", "pool")),
        (CLASSES, {"_classes.csv": "Pixel Value, Class\n0, background\n1, roof\n2, pool"}, ("roof", "pool")),
        (CLASSES, {"classes.csv": "id,name,weight\n1,roof,0.5\n2,pool,1.5"}, ("roof", "pool")),
        (COLOURS[CLASSES], {}, ("#ff0000", "#0080ff")),
        (COLOURS[CLASSES], {"class_dict.csv": "name;r;g;b\nroof;255;0;0\npool;0;128;255"}, ("roof", "pool")),
        (COLOURS[CLASSES], {"class_dict.csv": "B,G,R,name\n0,0,255.0,roof\n255,128,0,pool"}, ("roof", "pool")),
        (COLOURS[CLASSES], {"labelmap.txt": "# label:color\nroof:255,0,0::\npool:0,128,255::"}, ("roof", "pool")),
    ],
)
def test_classes(tmp_path, mask, others, names):
    assert read(tmp_path, mask, others) == named(*names)


def test_a_colour_table_names_its_numbers(tmp_path):
    (mask := Image.fromarray(CLASSES)).putpalette(COLOURS.ravel().tolist())
    assert read(tmp_path, mask, {"labelmap.txt": "roof:255,0,0::\npool:0,128,255::"}) == named("roof", "pool")


def test_numbered_objects_stay_apart_and_keep_their_parts(tmp_path):
    mask = OBJECTS.astype(np.uint16) * 300
    mask[0, :5] = 300
    assert read(tmp_path, mask) == sorted(("object", area) for area in [369, *AREAS[1:]])
    assert read(tmp_path, CLASSES, format="instance-masks") == [("object", 400), ("object", 500)]
    assert len({name for name, _ in read(tmp_path, OBJECTS, format="class-masks")}) == 5


def test_fringes_from_resizing_are_no_classes(tmp_path):
    mask = np.array(Image.fromarray((OBJECTS == 5) * np.uint8(200)).resize((160, 120), Image.Resampling.BICUBIC))
    assert read(tmp_path, mask) == [("object", pytest.approx((mask > 0).sum() / 2.5**2))]


def test_a_geotiff_of_floats(tmp_path):
    write_raster(tmp_path / "a.tif", PHOTO.transpose(2, 0, 1), **UTM)
    write_raster(tmp_path / "a_gt.tif", np.where(CLASSES, CLASSES, np.nan)[None].astype(np.float32), **UTM)
    (image,) = read_dataset(tmp_path).images
    assert sorted((label.name, label.shape.area) for label in image.labels) == named("1", "2")


def test_a_mask_of_another_shape_is_refused(tmp_path):
    with pytest.raises(Rsd2Error, match=r"is 40 x 48 px, but a\.png is 64 x 48"):
        read(tmp_path, CLASSES[:, :40])


def test_the_real_set_has_its_published_objects(real_data):
    splits = read_dataset(real_data / "suite/solar").given_splits
    assert [sum(len(image.labels) for image in images) for images in splits.values()] == [1009, 162, 382]
