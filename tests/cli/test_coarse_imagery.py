"""`rsd2 train --super-resolve`."""

import json

import geopandas
import numpy as np
import pytest
import torch
from PIL import Image
from rasterio import Affine

import rsd2
from rsd2.arguments import SUPER_RESOLVE_CHOICES
from rsd2.data.augmentations.low_resolution import downscale
from tests.helpers import TINY, write_files, write_raster

SMALL = [*TINY, "MODEL.SR.WIDTH", 8, "MODEL.SR.BLOCKS", 1, "SOLVER.MAX_ITER", 3]


def tensors(path, prefix=""):
    model = torch.load(path, weights_only=True)["model"]
    return {name.removeprefix(prefix): tensor for name, tensor in model.items() if name.startswith(prefix)}


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("use", SUPER_RESOLVE_CHOICES)
def test_only_joint_training_changes_the_detector(synthetic, trained, tmp_path, use):
    run = rsd2.train(synthetic, tmp_path, start_from=trained, super_resolve=use, opts=SMALL)
    assert same(tensors(run.model, "detector."), tensors(trained)) == (use != "joint")
    assert run.scores["PSNR"] > 20 and not (tmp_path / "detector").exists()
    if use != "pixels":
        first, last = (tensors(path, "generator.") for path in (tmp_path / "generator/model_final.pth", run.model))
        assert not same(first, last)
        # Three small steps from the first run's generator, and not from a new one.
        assert (first["trunk.first.weight"] - last["trunk.first.weight"]).abs().max() < 0.02


@pytest.mark.parametrize(
    ("recipe", "opts"),
    [
        ("CoarseToFine/cpu.yaml", ["MODEL.GEOMETRY", "oriented", "INPUT.SAMPLER.HARD", 0]),
        ("CoarseToFine/cpu.yaml", ["MODEL.GEOMETRY", "point", "INPUT.LOW_RES.NOISE", 3]),
        ("DeformableRCNN/cpu.yaml", ["INPUT.SCALE", 1.5]),
        ("RECNN/cpu_joint.yaml", ["INPUT.MASKS.SOURCE", "boxes"]),
    ],
)
def test_any_detector_teaches_a_generator(synthetic, tmp_path, recipe, opts):
    run = rsd2.train(synthetic, tmp_path, config_file=recipe, super_resolve="frozen", opts=[*SMALL, *opts])
    assert same(tensors(run.model, "detector."), tensors(tmp_path / "detector/model_final.pth"))
    last = json.loads((tmp_path / "metrics.json").read_text().splitlines()[-1])
    assert any(name.endswith("_cls") for name in last) and last["loss_image"] > 0


@pytest.mark.parametrize("bands", ["[]", "[2]"])
def test_the_gan_learns_from_images_alone_and_its_model_needs_no_critic(synthetic, tmp_path, bands):
    opts = [*SMALL, "INPUT.BANDS", bands]
    run = rsd2.train(synthetic, tmp_path, config_file="Fusion/cpu.yaml", super_resolve="gan", opts=opts)
    last = json.loads((tmp_path / "metrics.json").read_text().splitlines()[-1])
    losses = {name.removeprefix("loss_") for name, value in last.items() if name.startswith("loss_") and value > 0}
    assert losses == {"content", "perceptual", "adversarial", "discriminator"}
    assert {name.split(".")[0] for name in tensors(run.model)} == {"generator", "detector"}


def test_one_command_trains_all_and_resumes(command, synthetic, tmp_path, monkeypatch):
    words = "train", synthetic, "-o", "run", "--super-resolve", "frozen"
    assert command(*words, *SMALL)[0] == 0
    model = tensors(tmp_path / "run/model_final.pth")
    assert same(tensors("run/model_final.pth", "detector."), tensors("run/detector/model_final.pth"))
    status, _, errors = command(*words, *SMALL, "SEED", 1)
    assert status == 1 and "earlier run" in errors

    for path in (tmp_path / "run").glob("?*.*"):  # as if it had been killed after its second part
        path.unlink()
    (tmp_path / "run/last_checkpoint").unlink()
    assert command(*words, "--resume", *SMALL)[0] == 0
    assert same(tensors("run/model_final.pth"), model)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:  # it is stopped while it replaces that run, once it has a new detector
        patch.setattr("rsd2.recipe.folder_training.add_generator", interrupt)
        assert command(*words, "--overwrite", *SMALL, "SEED", 1)[0] == 130
    assert command(*words, "--resume", *SMALL, "SEED", 1)[0] == 0
    assert same(tensors("run/model_final.pth", "detector."), tensors("run/detector/model_final.pth"))
    assert not same(tensors("run/model_final.pth"), model)


def test_a_coarse_scene_is_mapped_where_the_detector_maps_the_fine_one(command, synthetic, trained, tmp_path):
    """With bicubic and a step that changes nothing, so that only the frames are at stake."""
    detector = torch.load(trained, weights_only=True)
    detector["rsd2"]["config"] = detector["rsd2"]["config"].replace("PIXEL_SIZE: 0.0", "PIXEL_SIZE: 0.5")
    torch.save(detector, "fine.pth")
    idle = "MODEL.SR.NETWORK", "bicubic", "SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 0, "SOLVER.FIXED_NORM_SHARE", 1
    run = rsd2.train(synthetic, "run", start_from="fine.pth", super_resolve="joint", opts=idle)
    assert same(tensors(run.model, "detector."), tensors(trained))
    assert rsd2.load_config(run.model).INPUT.PIXEL_SIZE == 2

    small = downscale(np.hstack([Image.open(path) for path in sorted(synthetic.glob("test/*.png"))]), 4)
    enlarged = np.asarray(Image.fromarray(small).resize((640, 160), Image.Resampling.BICUBIC))
    centers = []
    for pixels, size, model in ((small, 2, run.model), (enlarged, 0.5, "fine.pth")):
        place = {"crs": "EPSG:32633", "transform": Affine(size, 0, 5e5, 0, -size, 5e6)}
        write_raster(f"{size}.tif", pixels.transpose(2, 0, 1), **place)
        words = "--model", model, "--score-threshold", 0.2 if size == 2 else 0.15
        assert command("predict", f"{size}.tif", "-o", f"{size}.gpkg", *words)[0] == 0
        centers.append(geopandas.read_file(f"{size}.gpkg").centroid.get_coordinates().to_numpy())
    distances = np.linalg.norm(centers[0][:, None] - centers[1], axis=2).min(axis=1)
    assert len(distances) >= 3 and np.median(distances) < 0.25


def test_the_steps_can_be_timed_with_a_perceptual_loss(synthetic, trained, tmp_path):
    paper = "MODEL.SR.LOSS.ADVERSARIAL", 0.001, "MODEL.SR.LOSS.PERCEPTUAL", 0.01, "MODEL.SR.PERCEPTUAL.NETWORK", "lite0"
    opts = *SMALL, *paper, "MODEL.SR.PERCEPTUAL.WEIGHTS", "timm/tf_efficientnet_lite0.in1k"
    rsd2.train(synthetic, tmp_path, start_from=trained, super_resolve="joint", minutes=0.001, opts=opts)
    assert "loss_perceptual" in (tmp_path / "metrics.json").read_text()


def test_what_cannot_go_behind_a_generator_is_named(synthetic, trained, tmp_path):
    other = write_files(
        tmp_path / "other", {f"{n}.png": (64, 64) for n in "ab"} | {f"{n}.txt": "boat 9 9 30 30" for n in "ab"}
    )
    with pytest.raises(rsd2.Rsd2Error, match=r"classes are \['car', 'plane', 'tank'\], but the data has \['boat'\]"):
        rsd2.train(other, tmp_path / "a", start_from=trained, super_resolve="frozen")
    with pytest.raises(rsd2.Rsd2Error, match="geometry is upright"):
        rsd2.train(synthetic, tmp_path / "a", start_from=trained, super_resolve="frozen", geometry="oriented")
    with pytest.raises(rsd2.Rsd2Error, match="super_resolve"):
        rsd2.train(synthetic, tmp_path / "a", super_resolve="both")
    run = rsd2.train(synthetic, tmp_path / "a", start_from=trained, super_resolve="pixels", opts=SMALL)
    with pytest.raises(rsd2.Rsd2Error, match="super-resolves already"):
        rsd2.train(synthetic, tmp_path / "b", start_from=run.model, super_resolve="joint")
    tuned = rsd2.train(synthetic, tmp_path / "b", start_from=run.model, opts=["SOLVER.MAX_ITER", 2])
    assert not same(tensors(tuned.model, "generator."), tensors(run.model, "generator."))
