"""Validation never sees training ground."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from rasterio import Affine, warp

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.data.folders import Folders
from rsd2.data.holding_out import _choose
from tests.helpers import UTM, write_files, write_raster

BOX = "car 2 2 12 12"


def photos(folder, stems, size=(24, 24)):
    return write_files(
        folder, {f"{stem}{end}": content for stem in stems for end, content in ((".png", size), (".txt", BOX))}
    )


def chip(folder, stem, x, y, side=32, text=BOX, crs=UTM["crs"]):
    """Returns its ground, in the pixels of `UTM`."""
    (east,), (north,) = warp.transform(UTM["crs"], crs, *([value] for value in UTM["transform"] @ (x, y)))
    pixels = np.full((1, side, side), 9, np.uint8)
    write_raster(
        folder / f"{stem}.tif", pixels, crs=crs, transform=Affine(0.5, 0, east, 0, -0.5, north), compress="lzw"
    )
    write_files(folder, {f"{stem}.txt": text})
    return shapely.box(x, y, x + side, y + side)


def sides(folder):
    splits = read_dataset(folder).splits
    return [
        {image.path.relative_to(folder).with_suffix("").as_posix() for image in splits[name]}
        for name in ("train", "val")
    ]


def shared(grounds, train, val):
    return shapely.intersection(*(shapely.union_all([grounds[stem] for stem in side]) for side in (train, val))).area


@pytest.mark.parametrize(
    ("columns", "rows", "stride"), [(6, 6, 16), (20, 8, 16), (1, 30, 16), (30, 1, 24), (14, 14, 8)]
)
def test_a_chain_of_chips_is_split_by_ground_with_a_gap(tmp_path, columns, rows, stride):
    corners = [(x * stride, y * stride) for y in range(rows) for x in range(columns)]
    grounds = {f"{n:09d}": chip(tmp_path, f"{n:09d}", *corner) for n, corner in enumerate(corners)}
    train, val = sides(tmp_path)
    assert shared(grounds, train, val) == 0
    assert 0.1 <= len(val) / len(train | val) <= 0.3 and len(train) > 0.5 * len(grounds)
    assert rsd2.inspect(tmp_path)["problem_counts"] == {"gap": 1}


def test_tiles_whose_names_give_their_offsets_are_a_chain_too(tmp_path):
    grounds = {
        f"P01__1__{x}___{y}": shapely.box(x, y, x + 24, y + 24) for x in range(0, 96, 12) for y in range(0, 96, 12)
    }
    train, val = sides(photos(tmp_path, grounds))
    assert shared(grounds, train, val) == 0 and 0.1 <= len(val) / len(train | val) <= 0.3


def test_sites_stay_whole_in_any_crs_and_sheets_that_abut_are_apart(tmp_path):
    for site in range(10):
        chip(tmp_path / "a", f"old/{site}", 500 * site, 0)
        chip(tmp_path / "a", f"new/{'abcdefghij'[site]}", 500 * site + 8, 8, crs="EPSG:32634")
        chip(tmp_path / "b", site, 32 * site, 0)
    train, val = sides(tmp_path / "a")
    assert len(train | val) == 20 and 2 <= len(val) <= 6
    assert all((f"old/{site}" in val) == (f"new/{'abcdefghij'[site]}" in val) for site in range(10))
    assert sum(map(len, sides(tmp_path / "b"))) == 10


def test_large_sheets_that_overlap_at_their_edges_lose_only_those(tmp_path):
    for number in range(4):
        chip(tmp_path, number, 1480 * (number % 2), 1480 * (number // 2), side=1500)
    splits = read_dataset(tmp_path).splits
    assert len(splits["train"]) == 3 and splits["val"][0].area.area == pytest.approx(1480**2, rel=1e-4)


def test_two_dates_of_one_scene_hold_out_the_same_blocks(tmp_path):
    text = "".join(f"car {x} {y} {x + 20} {y + 20}\n" for x in range(40, 1400, 150) for y in range(40, 1400, 150))
    for year in (2018, 2020):
        chip(tmp_path, year, 0, 0, side=1500, text=text)
    splits = read_dataset(tmp_path).splits
    (val,) = splits["val"]
    assert (
        10 <= len(val.labels) <= 30 and [len(image.labels) for image in splits["train"]] == [100 - len(val.labels)] * 2
    )
    assert all((image.area & val.area).area < 1 for image in splits["train"])


@pytest.mark.parametrize("how", ["copied", "saved as JPEG", "enlarged"])
def test_copies_stay_on_one_side_whatever_their_names(tmp_path, how):
    for number in range(20):
        pixels = np.random.default_rng(number).integers(0, 255, (12, 12, 3), np.uint8)
        (picture := Image.fromarray(pixels).resize((48, 48))).save(tmp_path / f"a{number}.png")
        other = tmp_path / f"copy{(7 * number) % 20}.png"
        if how == "copied":
            shutil.copy(tmp_path / f"a{number}.png", other)
        else:
            picture.resize((96, 96) if how == "enlarged" else (48, 48)).save(other.with_suffix(".jpg"))
        write_files(tmp_path, {f"{stem}.txt": "0 0.5 0.5 0.2 0.2" for stem in (f"a{number}", other.stem)})
    _, val = sides(tmp_path)
    assert 4 <= len(val) <= 12 and all((f"a{n}" in val) == (f"copy{(7 * n) % 20}" in val) for n in range(20))


@pytest.mark.parametrize(
    "pattern", ["DJI_20240501_{:04d}", "2024-05-01_{}", "plot_3_{}", "site{}/ortho", "tile_{}", "{}", "IMG_{:x}z"]
)
def test_the_share_is_near_a_fifth_whatever_the_names_and_sides_stay_as_images_are_added(tmp_path, pattern):
    earlier = [set(), set()]
    for count in (50, 51, 100):
        train, val = now = sides(photos(tmp_path, map(pattern.format, range(count))))
        assert len(train | val) == count and 0.1 <= len(val) / count <= 0.3
        assert all(before <= after for before, after in zip(earlier, now, strict=True))
        earlier = now


def test_every_class_is_in_train(tmp_path):
    _, val = sides(photos(tmp_path, map(str, range(20))))
    write_files(tmp_path, {f"{stem}.txt": f"rare{stem} 2 2 12 12" for stem in val})
    train, other = sides(tmp_path)
    assert val <= train and 2 <= len(other) <= 6


def test_if_each_image_has_a_class_of_its_own_val_is_blocks_of_one(tmp_path):
    text = "".join(f"car {x} {y} {x + 20} {y + 20}\n" for x in range(40, 1400, 150) for y in range(40, 1400, 150))
    chip(tmp_path, "large", 0, 0, side=1500, text=text)
    write_files(photos(tmp_path, ["photo"]), {"photo.txt": "boat 2 2 12 12"})
    assert sides(tmp_path) == [{"large", "photo"}, {"large"}]


@given(seed=st.integers(0, 999), count=st.integers(1, 30))
def test_no_group_is_parted_and_no_overlap_crosses(seed, count):
    random = np.random.default_rng(seed)
    groups = random.integers(0, count, count)
    pairs = random.integers(0, count, (count // 3, 2))
    is_val, is_train = _choose(groups, random.random(count)[groups], np.vstack([pairs, pairs[:, ::-1]]))
    assert is_train.any() and not set(groups[is_val]) & set(groups[~is_val])
    assert not (is_val[pairs] & is_train[pairs[:, ::-1]]).any()


@pytest.mark.parametrize("leaking", [1, 4])
def test_a_given_val_loses_the_ground_of_train_or_the_two_are_split_anew(tmp_path, leaking):
    grounds = {f"train/{n}": chip(tmp_path, f"train/{n}", 100 * n, 0) for n in range(12)}
    grounds |= {f"val/v{n}": chip(tmp_path, f"val/v{n}", 100 * n, 10 if n < leaking else 500) for n in range(4)}
    train, val = sides(tmp_path)
    assert shared(grounds, train, val) == 0 and val and (leaking > 1 or val == {"val/v1", "val/v2", "val/v3"})
    assert rsd2.inspect(tmp_path)["problem_counts"]["in two splits"] == leaking


def test_one_folder_holds_out_no_ground_that_another_trains_on(tmp_path):
    for stem, x in {"a/train/1": 0, "a/val/2": 100, "a/val/3": 200, "b/train/4": 110, "b/val/5": 300}.items():
        chip(tmp_path, stem, x, 0)
    assert [Path(image.path).stem for image in Folders([tmp_path / "a", tmp_path / "b"]).read().split("val")] == [
        "3",
        "5",
    ]
