"""What every meta-architecture must do. A new one needs an entry in MODELS."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from detectron2.engine import DefaultPredictor
from detectron2.modeling import META_ARCH_REGISTRY, build_model
from detectron2.utils.events import EventStorage
from torch.testing import assert_close

from rsd2 import Rsd2Error
from rsd2.config.model_files import write_model_file
from rsd2.modeling import contract
from rsd2.modeling.contract import contract_of
from rsd2.ops.precision import in_bfloat16
from rsd2.structures.geometries import geometry_of
from tests.modeling.tiny import TINY_BACKBONE, recipe, sample

SMALL_SR = ["MODEL.SR.WIDTH", 4, "MODEL.SR.BLOCKS", 1, "MODEL.SR.EDGE_WIDTH", 2, "MODEL.SR.DISCRIMINATOR_WIDTH", 2]
SMALL_SR += ["MODEL.SR.LOSS.PERCEPTUAL", 0]
UNSCALED = ["INPUT.SCALE", 1]
MODELS = {
    "coarse to fine": ["CoarseToFine/cpu.yaml", "MODEL.FUSION.TEST_SCALES", [1.0]],
    "fusion": ["Fusion/tuned.yaml"],
    "fusion, the paper's loss": ["Fusion/nwpu.yaml", "MODEL.FUSION.WIDTHS", [8, 8, 8]],
    "SSD": ["RECNN/cpu_a.yaml", "MODEL.META_ARCHITECTURE", "SSD"],
    "RECNN": ["RECNN/cpu.yaml", "MODEL.RECNN.RETURN_SALIENCY", True],
    "rescaled R-CNN": ["DeformableRCNN/cpu.yaml"],
    "Detectron2's R-CNN": ["DeformableRCNN/cpu.yaml", "MODEL.META_ARCHITECTURE", "GeneralizedRCNN", *UNSCALED],
    "EESRGAN with R-CNN": ["EESRGAN/cpu.yaml", *SMALL_SR],
    "EESRGAN with fusion": ["EESRGAN/cpu_fusion.yaml", *SMALL_SR],
    "no generator": ["EESRGAN/cpu_ssd.yaml", "MODEL.SR.NETWORK", "none"],
    "S2Net": ["S2Net/cpu.yaml"],
    "SRCNN": ["S2Net/srcnn.yaml"],
}
FEW_DETECTIONS = ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 1e-4, "TEST.DETECTIONS_PER_IMAGE", 20]


def config(name, bands=3):
    statistics = ["MODEL.PIXEL_MEAN", [127.0] * bands, "MODEL.PIXEL_STD", [64.0] * bands]
    return recipe(*MODELS[name], *TINY_BACKBONE, *FEW_DETECTIONS, *statistics, "MODEL.ROI_HEADS.NUM_CLASSES", 2)


def build(cfg):
    torch.manual_seed(0)
    model = build_model(cfg)
    contract.start_training(model)
    return model


@pytest.fixture(scope="module", params=MODELS)
def built(request):
    """A config and its model. The tests share it, so each sets its mode."""
    cfg = config(request.param)
    return cfg, build(cfg)


def training_step(cfg, model, objects, precision=nullcontext):
    """The losses of a batch, whose images have these boxes, with their gradients left on the model."""
    bands = len(cfg.MODEL.PIXEL_MEAN)
    side = 64 // contract_of(cfg).enlargement
    targets = {"hr_image": torch.rand(bands, 64, 64) * 255, "sem_seg": torch.zeros(64, 64)}
    batch = [sample(boxes, size=(side, side), bands=bands) | targets for boxes in objects]
    model.train().zero_grad()
    with EventStorage(), precision():
        losses = model(batch)
    sum(losses.values()).backward()
    return losses


@torch.no_grad()
def predict(model, *items):
    return model.eval()(list(items))


def noise(*size, bands=3):
    return {"image": torch.rand(bands, *size, generator=torch.Generator().manual_seed(0)) * 255}


def tensors(result):
    """A result in a form that can be compared."""
    if "instances" not in result:
        return result
    objects = result["instances"]
    return result | {"instances": (objects.pred_boxes.tensor, objects.scores, objects.pred_classes)}


def check_result(cfg, result, height, width):
    declared = contract_of(cfg)
    large = height * declared.enlargement, width * declared.enlargement
    assert sorted(result) == sorted(declared.gives)
    if "instances" in result:
        objects = result["instances"]
        assert objects.image_size == (height, width) and len(objects) <= 20
        assert geometry_of(objects) is declared.geometry
        bounds = declared.geometry.from_instances(objects).bounds
        assert (bounds >= 0).all() and (bounds <= [width, height] * 2).all()
        assert ((objects.scores > 0) & (objects.scores <= 1)).all() and (objects.scores.diff() <= 0).all()
        assert set(objects.pred_classes.tolist()) <= {0, 1}
    if "sr_image" in result:
        assert result["sr_image"].shape == (len(cfg.MODEL.PIXEL_MEAN), *large)
        assert 0 <= result["sr_image"].min() <= result["sr_image"].max() <= 255
    if "sem_seg" in result:
        assert result["sem_seg"].shape == (2, *large) and result["sem_seg"].isfinite().all()


def test_every_registered_meta_architecture_is_tested_here_and_declares_itself():
    tested = {config(name).MODEL.META_ARCHITECTURE for name in MODELS}
    ours = {name: kind for name, kind in META_ARCH_REGISTRY if kind.__module__.startswith("rsd2.")}
    assert tested == {*ours, "GeneralizedRCNN"}
    assert all(issubclass(kind, contract.Model) for kind in ours.values())


@pytest.mark.parametrize("size", [(1, 1), (2, 45), (33, 17)])
def test_it_gives_what_it_declares_at_any_size(built, size):
    cfg, model = built
    check_result(cfg, *predict(model, noise(*size)), *size)


def test_a_batch_may_mix_sizes_and_blank_images(built):
    cfg, model = built
    results = predict(model, noise(20, 37), {"image": torch.zeros(3, 41, 9, dtype=torch.uint8)})
    for result, size in zip(results, [(20, 37), (41, 9)], strict=True):
        check_result(cfg, result, *size)


def test_boxes_come_in_the_frame_that_the_caller_asks_for(built):
    cfg, model = built
    (own,) = predict(model, noise(24, 40))
    (stretched,) = predict(model, noise(24, 40) | {"height": 48, "width": 120})
    assert own.keys() == stretched.keys()
    if "instances" in contract_of(cfg).gives:
        assert len(own["instances"]) and stretched["instances"].image_size == (48, 120)
        assert_close(tensors(stretched)["instances"][0], tensors(own)["instances"][0] * torch.tensor([3, 2, 3, 2]))


@pytest.mark.parametrize("objects", [[[], []], [[], [[2, 3, 14, 12]]]], ids=["empty", "half empty"])
def test_it_trains_on_images_with_no_objects(built, objects):
    cfg, model = built
    losses = training_step(cfg, model, objects)
    assert all(name.startswith("loss_") and loss.isfinite() and loss >= 0 for name, loss in losses.items())
    gradients = [parameter.grad for parameter in model.parameters() if parameter.requires_grad]
    used = [gradient for gradient in gradients if gradient is not None]
    assert all(gradient.isfinite().all() for gradient in used) and any(gradient.any() for gradient in used)
    assert len(used) == len(gradients) or contract_of(cfg).skips_layers  # or several processes would hang


@pytest.mark.parametrize("bands", [1, 7])
@pytest.mark.parametrize("name", MODELS)
def test_it_trains_and_predicts_on_any_number_of_bands(name, bands):
    cfg = config(name, bands)
    model = build(cfg)
    assert sum(training_step(cfg, model, [[[2, 3, 14, 12]]] * 2).values()).isfinite()
    check_result(cfg, *predict(model, noise(19, 22, bands=bands)), 19, 22)


def test_detectron2s_predictor_gives_the_same_results_from_its_saved_file(built, tmp_path):
    cfg, model = built
    write_model_file(tmp_path / "model.pth", model, cfg)
    image = np.random.default_rng(0).integers(0, 256, (30, 43, 3), np.uint8)
    torch.manual_seed(1)  # so that weights which failed to load would differ
    loaded = DefaultPredictor(recipe(tmp_path / "model.pth"))(image[..., ::-1])  # it takes BGR
    (original,) = predict(model, {"image": torch.from_numpy(image).permute(2, 0, 1).float()})
    assert len(original.get("instances", "any"))
    assert_close(tensors(loaded), tensors(original))


@pytest.mark.parametrize("name", MODELS)
def test_it_applies_a_scale_if_and_only_if_it_says_so(name):
    cfg = config(name)
    cfg.INPUT.SCALE = 2.0
    if not contract_of(cfg).rescales:
        with pytest.raises(Rsd2Error, match="cannot rescale"):
            contract.check_scale(cfg)
        return
    contract.check_scale(cfg)
    model = build(cfg)
    sizes = []
    backbone = getattr(model, "detector", model).backbone
    backbone.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].shape[2:]))
    enlargement = contract_of(cfg).enlargement
    predict(model, noise(32 // enlargement, 48 // enlargement))
    assert (64, 96) in sizes


def test_it_either_gives_the_outputs_of_a_graph_or_says_that_it_cannot(built):
    cfg, model = built
    if cfg.MODEL.META_ARCHITECTURE.endswith("RCNN"):
        with pytest.raises(Rsd2Error, match="cannot be exported"):
            contract.onnx_metadata(model)
        return
    side = 3 * contract.onnx_metadata(model)["size_multiple"]
    outputs = model.eval().onnx_outputs(torch.rand(2, 3, side, side) * 255)
    assert outputs and outputs.keys() <= {"boxes", "scores", *contract_of(cfg).gives}
    assert all(len(values) == 2 and values.isfinite().all() for values in outputs.values())


def test_its_pretrained_parts_have_their_own_parameter_groups(built):
    _, model = built
    groups = contract.parameter_groups(model)
    group_of = {parameter: groups[name] for name, parameter in model.named_parameters()}
    parts = contract.pretrained_parts(model)
    assert (parts.backbone is not None) == ("backbone" in groups.values())
    for name, part in (("backbone", parts.backbone), ("generator", parts.generator)):
        assert part is None or {group_of[parameter] for parameter in part.parameters()} <= {name}


@pytest.mark.parametrize("name", [name for name in MODELS if "R-CNN" not in name])  # Detectron2's RPN warns
def test_it_makes_torch_warn_of_nothing(name):
    cfg = config(name)
    always = torch.is_warn_always_enabled()
    torch.set_warn_always(True)  # or torch would warn only the first test in the process
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            model = build(cfg)
            training_step(cfg, model, [[[2, 3, 14, 12]]] * 2)
            predict(model, noise(19, 22))
    finally:
        torch.set_warn_always(always)


def test_in_bfloat16_the_loss_is_much_the_same_and_reaches_the_same_parameters(built):
    cfg, model = built
    totals = []
    reached = []
    for precision in (nullcontext, in_bfloat16):
        torch.manual_seed(0)
        totals.append(sum(training_step(cfg, model, [[[2.0, 2, 14, 12]], []], precision).values()))
        reached.append([name for name, parameter in model.named_parameters() if parameter.grad is not None])
    assert_close(totals[1], totals[0], rtol=0.15, atol=0)
    assert reached[1] == reached[0]
