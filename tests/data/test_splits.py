from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.data.splits import scene_of, seeded_split
from rsd2.io.labels.given_splits import splits_in_name
from rsd2.structures.labels import LabelledImage
from tests.helpers import problem_kinds, write_files


def labelled(*stems):
    return {
        f"{stem}{suffix}": content
        for stem in stems
        for suffix, content in ((".png", (20, 20)), (".txt", "car 1 1 9 9"))
    }


def names(splits):
    return {split: [image.path.stem for image in images] for split, images in splits.items()}


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("images/Valid", {"val"}),
        ("testingsets/image", {"test"}),
        ("annotations/instances_train2017.json", {"train"}),
        ("train_test_split/images", set()),
        ("valley/contest/trains", set()),
    ],
)
def test_split_names(path, expected):
    assert splits_in_name(Path(path)) == expected


def test_folders_above_the_data_do_not_count(tmp_path):
    assert read_dataset(write_files(tmp_path / "test", labelled("a", "b"))).given_splits == {}


def test_lists_name_images_by_stem_or_by_a_stale_path(tmp_path):
    lists = {
        "ImageSets/Main/trainval.txt": "a\nb\n",
        "ImageSets/Main/val.txt": "b\n",
        "test.txt": "/old/x/c.jpg\ngone.jpg\n",
    }
    dataset = read_dataset(write_files(tmp_path, labelled("x/a", "x/b", "x/c", "x/d") | lists))
    assert names(dataset.splits) == {"train": ["a"], "val": ["b"], "test": ["c"]}
    assert problem_kinds(dataset) == ["in no split", "missing image"]


def test_a_missing_val_comes_from_train_and_never_from_test(tmp_path):
    dataset = read_dataset(write_files(tmp_path, labelled(*(f"train/{n}" for n in "abcde"), "test/z")))
    splits = names(dataset.splits)
    assert (sorted(splits["train"] + splits["val"]), len(splits["val"]), splits["test"]) == (list("abcde"), 1, ["z"])
    with pytest.raises(Rsd2Error, match="no split 'dev'"):
        dataset.split("dev")


@pytest.mark.parametrize("how", ["listed twice", "copied", "exported twice"])
def test_one_image_in_two_splits_is_reported(tmp_path, how):
    stems = (
        [f"train/a_jpg.rf.{'0' * 32}", f"val/a_jpg.rf.{'1' * 32}"] if how == "exported twice" else ["train/a", "val/b"]
    )
    write_files(tmp_path, labelled(*stems))
    if how == "listed twice":
        write_files(tmp_path, {"train.txt": "a\nb", "val.txt": "b"})
    elif how == "copied":
        write_files(tmp_path, {"val/b.png": (tmp_path / "train/a.png").read_bytes()})
    assert rsd2.inspect(tmp_path)["problem_counts"]["in two splits"] == 1
    assert not read_dataset(tmp_path).splits["val"] or how == "listed twice"


@pytest.mark.parametrize("pattern", ["top_{}_RGB.{}.{}", "P{}__1__{}___{}", "area{}_x{}_y{}", "s{}_tile_{}{}"])
@given(tiles=st.lists(st.integers(1, 6), min_size=3, max_size=12), seed=st.integers(0, 9))
def test_a_seeded_split_keeps_scenes_whole_and_no_split_empty(pattern, tiles, seed):
    stems = [pattern.format(scene, tile, tile * 128) for scene, count in enumerate(tiles) for tile in range(count)]
    images = [LabelledImage(Path(f"{stem}.png"), 9, 9) for stem in stems]
    shares = {"train": 0.6, "val": 0.2, "test": 0.2}
    splits = seeded_split(images, shares, seed)
    scenes = [{scene_of(image.path) for image in part} for part in splits.values()]
    assert all(scenes)
    assert sum(map(len, scenes)) == len(tiles)
    assert sum(map(len, splits.values())) == len(images)
    assert names(seeded_split(images[::-1], shares, seed)) == {key: value[::-1] for key, value in names(splits).items()}


def test_a_link_back_to_the_folder_is_not_followed(tmp_path):
    write_files(tmp_path, labelled("x/a"))
    (tmp_path / "x/loop").symlink_to(tmp_path)
    assert len(read_dataset(tmp_path).images) == 1
