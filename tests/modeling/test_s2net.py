import json
import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from detectron2.data import DatasetCatalog
from detectron2.modeling import build_model
from PIL import Image
from torch.nn import functional as F
from torch.testing import assert_close

import rsd2
from rsd2.data import register_folder
from rsd2.data.benchmarks import nwpu_vhr10
from rsd2.data.catalog import load_registered, register_benchmarks
from rsd2.data.sampling.crops import CropSampler
from rsd2.data.targets.masks import Masks
from rsd2.engine import run
from rsd2.evaluation.image_quality import ImageQualityEvaluator
from rsd2.modeling.super_resolution.networks import bicubic
from tests.helpers import folder_opts


def model_for(network):
    return build_model(rsd2.load_config("S2Net/nwpu.yaml", ["MODEL.S2NET.NETWORK", network, "MODEL.DEVICE", "cpu"]))


def convolutions(module):
    return sum(isinstance(layer, torch.nn.Conv2d | torch.nn.ConvTranspose2d) for layer in module.modules())


@pytest.fixture(scope="module")
def triangles(tmp_path_factory):
    """A COCO folder of red triangles with masks. The last is too large for a chip."""
    folder = tmp_path_factory.mktemp("triangles")
    images = []
    objects = []
    for number in range(5):
        y, x = np.indices((200, 260))
        side, left = (30 + 5 * number, 40 * number) if number < 4 else (150, 50)
        inside = (x >= left) & (y >= 20) & (x - left + y - 20 < side)
        Image.fromarray(np.where(inside[..., None], (250, 20, 20), (40, 90, number)).astype(np.uint8)).save(
            folder / f"{number}.png"
        )
        images.append({"id": number, "file_name": f"{number}.png", "width": 260, "height": 200})
        outline = [[left, 20, left + side, 20, left, 20 + side]]
        objects.append({"image_id": number, "category_id": 1, "bbox": [left, 20, side, side], "segmentation": outline})
    content = {"images": images, "annotations": objects, "categories": [{"id": 1, "name": "sail"}]}
    (folder / "labels.json").write_text(json.dumps(content))
    return folder


def test_bicubic_is_pytorchs_with_matlabs_kernel():
    for shape in ((2, 3, 1, 1), (1, 4, 7, 2), (2, 1, 9, 12)):
        x = torch.rand(shape)
        assert_close(bicubic(x), F.interpolate(x, scale_factor=4, mode="bicubic", antialias=True))


def test_the_networks_have_the_papers_layers():
    model = model_for("s2net")
    assert [convolutions(part) for part in (model.trunk, model.viewing, model.feeding, model.segmenter)] == [5, 4, 2, 9]
    assert [convolutions(model_for(name)) for name in ("sr9", "srcnn", "seg8", "bicubic")] == [9, 3, 9, 0]


@pytest.mark.parametrize("size", [(1, 1), (5, 7), (24, 24), (13, 30)])
def test_it_takes_any_size(size):
    (result,) = model_for("s2net").eval()([{"image": torch.rand(3, *size) * 255}])
    assert {key: value.shape for key, value in result.items()} == {
        key: (channels, 4 * size[0], 4 * size[1]) for key, channels in (("sr_image", 3), ("sem_seg", 2))
    }


def test_chips_keep_their_images_split_and_their_masks_turn_with_them(triangles):
    register_folder("sails", triangles)
    for split in ("train", "val"):
        images, chips = (load_registered(f"sails{kind}_{split}")[0] for kind in ("", "_chips"))
        assert [chip["file_name"][-7] for chip in chips] == [image["file_name"][-5] for image in images]
    samples = CropSampler(
        load_registered("sails_chips")[0], size=96, flip=True, rotation_step=90, masks=Masks("labels")
    )
    for item in map(samples.__getitem__, range(30)):
        red = item["image"][0] > 145
        mask = item["sem_seg"] == 1
        assert (red & mask).sum() / (red | mask).sum() > 0.9 and item["sem_seg"].max() == 1


def test_scores_are_means_over_each_classs_chips_and_then_over_classes():
    evaluator = ImageQualityEvaluator()
    truth = torch.tensor([[1, 1, 1, 1, 0]])
    for name, predicted in (("a", [1, 1, 1, 1, 0]), ("a", [1, 1, 0, 0, 0]), ("b", [1, 0, 0, 0, 1])):
        evaluator.process(
            [{"sem_seg": truth, "class_name": name}],
            [{"sem_seg": F.one_hot(torch.tensor([predicted])).permute(2, 0, 1)}],
        )
    assert evaluator.evaluate()["sr"] == pytest.approx({"IoU": 0.475, "IoU-a": 0.75, "IoU-b": 0.2})


def test_training_beats_bicubic_and_the_command_scores_alike(triangles, tmp_path, command):
    opts = ["DATASETS.TRAIN", "['folder_chips_train']", "DATASETS.TEST", "['folder_chips_val']", "SOLVER.MAX_ITER", 60]
    opts += ["MODEL.ROI_HEADS.NUM_CLASSES", 1, "INPUT.SAMPLER.SIZE", 64, "MODEL.S2NET.WIDTH", 8]
    baseline, ours = (
        run.train(rsd2.load_config(f"S2Net/{name}.yaml", folder_opts(triangles, tmp_path / name, *opts)))[
            "folder_chips_val"
        ]
        for name in ("bicubic", "cpu")
    )
    assert ours["PSNR"] > baseline["PSNR"] and ours["IoU-sail"] > 0.5 and "IoU" not in baseline
    output = command("evaluate", triangles, "--model", tmp_path / "cpu/model_final.pth", "--split", "val", "--json")[1]
    assert json.loads(output) == pytest.approx(ours | {"split": "val"})


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")  # pycocotools', for each mask
def test_nwpus_chips(real_data, monkeypatch):
    masks = nwpu_vhr10.read_masks()
    some = masks.splits["val"] + masks.splits["train"][::10] + masks.splits["test"][::20]  # cutting all is slow
    monkeypatch.setattr(nwpu_vhr10, "read_masks", lambda: replace(masks, images=some))
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(DatasetCatalog, "data", {})  # so that no other test meets this part of the set
    register_benchmarks()
    records, classes = load_registered("nwpu_vhr10_chips_val")
    sources = {record["file_name"][-7:-4] for record in load_registered("nwpu_vhr10_val")[0]}
    assert classes == ["airplane", "ship", "storage tank"] and len(records) > 200
    assert {record["file_name"].rsplit("/")[-1][:3] for record in records} <= sources
