import pytest
import torch
import torchvision
from detectron2.modeling import build_model
from detectron2.structures import Boxes, Instances, RotatedBoxes
from detectron2.utils.events import EventStorage
from torch.nn import functional as F
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.engine.weights import load_backbone, load_initial_weights
from rsd2.modeling.super_resolution.crops import gradient_past_batching
from rsd2.modeling.super_resolution.networks import Generator, bicubic
from rsd2.modeling.super_resolution.objective import Discriminator, PerceptualFeatures
from rsd2.ops import reference
from tests.modeling.tiny import TINY_BACKBONE, sample

SSD = ["MODEL.SR.DETECTOR", "SSD", "MODEL.SSD.IN_FEATURES", ["s8", "s16", "s32"], "MODEL.SSD.EXTRA_WIDTHS", [32] * 3]
DETECTORS = {
    "fusion": ["EESRGAN/cpu_fusion.yaml", *TINY_BACKBONE],
    "faster r-cnn": ["EESRGAN/cpu.yaml", *TINY_BACKBONE],
    "ssd": ["EESRGAN/cpu_fusion.yaml", *TINY_BACKBONE, *SSD],
}
NO_PERCEPTUAL = ["MODEL.SR.LOSS.PERCEPTUAL", 0]


@pytest.fixture(scope="module")
def vgg19(tmp_path_factory):
    """torchvision's layers with random weights, and their file."""
    layers = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["E"])
    path = tmp_path_factory.mktemp("vgg19") / "vgg19.pth"
    torch.save(layers.state_dict(prefix="features."), path)
    return layers, path


def training_model(config, *opts):
    torch.manual_seed(0)
    cfg = rsd2.load_config(config, ["MODEL.DEVICE", "cpu", "INPUT.SAMPLER.SIZE", 64, *opts])
    model = build_model(cfg)
    model.start_training()
    load_initial_weights(model, cfg)
    return model.train()


def losses_of(model, side=16):
    objects = Instances((side, side), gt_boxes=Boxes(torch.tensor([[1, 1, 8, 7.0]])), gt_classes=torch.tensor([0]))
    batch = [
        {
            "image": torch.rand(3, side, side) * 255,
            "hr_image": torch.rand(3, 4 * side, 4 * side) * 255,
            "instances": objects[:count],
        }
        for count in (1, 0)
    ]
    with EventStorage():
        return model(batch)


def moved_by(model, loss):
    """The parts of the model that a step on `loss` would change."""
    model.zero_grad()
    loss.backward(retain_graph=True)
    names = [
        name for name, parameter in model.named_parameters() if parameter.grad is not None and parameter.grad.any()
    ]
    return {name.removeprefix("training_only.").split(".")[0] for name in names}


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def test_full_size_networks_have_the_authors_parameter_counts():
    with torch.device("meta"):
        generator = Generator(prelu=False)
        assert (count(generator) - count(generator.edges), count(generator.edges)) == (16_697_987, 5_482_563)
        assert count(Generator()) == count(generator) + (23 + 5) * 3 * 4  # one slope for each PReLU
        assert Discriminator(3, 64, 256)[-3].in_features == 512 * 8 * 8


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("mode", ["end_to_end", "separate", "high_resolution"])
def test_the_detection_loss_moves_the_generator_only_end_to_end(detector, mode):
    model = training_model(*DETECTORS[detector], *NO_PERCEPTUAL, "MODEL.SR.DETECTOR_INPUT", mode)
    detection = sum(loss for name, loss in losses_of(model).items() if name not in model.training_only.weights)
    assert moved_by(model, detection) == ({"detector", "generator"} if mode == "end_to_end" else {"detector"})


@pytest.mark.parametrize("config", ["EESRGAN/cpu.yaml", "EESRGAN/cpu_fusion.yaml"])
def test_the_gradient_that_passes_the_batching_is_the_detectors_own(config):
    detector = training_model(config).detector
    images = (torch.rand(1, 3, 40, 56) * 255).requires_grad_()  # any Detectron2 can batch a lone image
    objects = Instances((40, 56), gt_boxes=Boxes(torch.tensor([[5.0, 6, 30, 33]])), gt_classes=torch.tensor([0]))

    def gradient(given):
        torch.manual_seed(0)
        with EventStorage():
            return torch.autograd.grad(sum(detector([{"image": given[0], "instances": objects}]).values()), images)[0]

    direct = gradient(images)
    with gradient_past_batching(detector, images) as detached:
        assert not detached.requires_grad and direct.any()
        torch.testing.assert_close(gradient(detached), direct, rtol=1e-3, atol=1e-3 * direct.abs().max())


@pytest.mark.parametrize("teaches", [False, True])
def test_a_frozen_detector_trains_the_generator_only_if_it_teaches(teaches):
    model = training_model(*DETECTORS["fusion"], *NO_PERCEPTUAL, "MODEL.SR.FROZEN_DETECTOR_TEACHES", teaches)
    model.detector.requires_grad_(False)
    losses = losses_of(model)
    assert ("loss_conf" in losses) == teaches
    if teaches:
        assert moved_by(model, losses["loss_conf"]) == {"generator"}
    model.wanted_losses = ("loss_content",)
    assert list(losses_of(model)) == ["loss_content"]


@pytest.mark.parametrize("geometry", ["upright", "oriented"])
def test_the_detector_gets_each_crop_and_its_labels_at_its_own_size(geometry):
    wrap = "MODEL.META_ARCHITECTURE", "SuperResolutionDetector", "MODEL.SR.DETECTOR", "CoarseToFineDetector"
    opts = *TINY_BACKBONE, "MODEL.SR.NETWORK", "bicubic", "MODEL.GEOMETRY", geometry
    model = training_model("CoarseToFine/cpu.yaml", *wrap, *opts)
    batch = []
    for level, side in enumerate((16, 48, 96)):
        box = torch.tensor([[0.25, 0.25, 0.75, 0.5]]) * side
        item = sample(box.tolist(), size=(side, side)) | {"level": level, "detector_side": 96}
        if geometry == "oriented":
            item["instances"].gt_boxes = RotatedBoxes(F.pad(box, (0, 1), value=30))
        item["ignore_boxes"] = item["visible_boxes"] = Boxes(box)
        item["visible_sides"] = torch.ones(1)
        batch.append(item | ({"hr_image": torch.rand(3, 4 * side, 4 * side)} if level < 2 else {}))
    given = []
    model.detector.register_forward_pre_hook(lambda _, arguments: given.extend(arguments[0]))
    model(batch)
    for item in given:
        assert item["image"].shape == (3, 96, 96)
        assert item["instances"].gt_boxes.tensor[0].tolist() == pytest.approx(
            [24, 24, 72, 48, 30][: 4 + (geometry == "oriented")]
        )
        assert item["visible_boxes"].tensor.tolist() == item["ignore_boxes"].tensor.tolist() == [[24, 24, 72, 48]]
    assert_close(given[2]["image"], batch[2]["image"])
    # An untrained map of where to look raises an alarm at level 1, which the sampler needs in the crop's own pixels.
    (inner,), (outer,) = (
        [alarm for alarm in part.false_positives if alarm.level == 0] for part in (model.detector, model)
    )
    assert (outer.crop, outer.x, outer.y) == (1, inner.x / 2, inner.y / 2)


def test_neither_adversary_moves_the_other():
    model = training_model(*DETECTORS["fusion"])
    losses = losses_of(model)
    moved = {name: moved_by(model, losses[name]) for name in model.training_only.weights}
    assert moved.pop("loss_discriminator") == {"discriminator"}
    assert list(moved.values()) == [{"generator"}] * 5


@pytest.mark.parametrize(
    ("network", "terms"), [("eesrgan", ["edge", "image"]), ("eegan", ["image"]), ("esrgan", []), ("bicubic", [])]
)
def test_each_comparison_has_its_own_consistency_terms(network, terms):
    losses = losses_of(training_model(*DETECTORS["fusion"], *NO_PERCEPTUAL, "MODEL.SR.NETWORK", network))
    assert [term for term in ("edge", "image") if f"loss_{term}" in losses] == terms


def test_the_final_image_swaps_the_laplacian_for_the_learned_edges():
    generator = Generator(width=4, groups=1, edge_width=4, edge_groups=1)
    intermediate, final = generator(torch.rand(1, 3, 5, 7))
    edges = reference.laplacian(intermediate)
    assert_close(final, intermediate - edges + generator.edges(edges))


def test_a_residual_generator_starts_at_bicubic():
    torch.manual_seed(0)
    image = torch.rand(1, 3, 9, 6)
    assert_close(
        Generator(width=8, groups=1, edge_width=4, edge_groups=1, residual=True)(image).final,
        bicubic(image),
        atol=0.05,
        rtol=0,
    )


def test_perceptual_features_are_never_random(tmp_path):
    with pytest.raises(Rsd2Error, match=r"MODEL\.SR\.PERCEPTUAL\.WEIGHTS"):
        training_model("EESRGAN/cpu_fusion.yaml", "MODEL.SR.PERCEPTUAL.WEIGHTS", "")
    with pytest.raises(Rsd2Error, match="no pretrained weights"):
        PerceptualFeatures("lite0", 3)(torch.rand(1, 3, 32, 32))


def test_perceptual_features_are_vgg19s_conv5_4_before_its_relu(vgg19):
    theirs, path = vgg19
    ours = PerceptualFeatures("vgg19", 3)
    load_backbone(ours.network, str(path))
    ours.is_pretrained.fill_(True)
    image = torch.rand(1, 3, 32, 32)
    normalised = torchvision.transforms.functional.normalize(image, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    assert_close(ours(image).relu(), theirs[:-1](normalised))
    assert ours(image).min() < 0


@pytest.mark.parametrize(("name", "layers"), [("vgg16", 29), ("resnet18", 6)])
def test_other_perceptual_features_are_torchvisions(name, layers, tmp_path):
    whole = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])
    whole = whole if name == "vgg16" else torchvision.models.resnet18().eval()
    torch.save(whole.state_dict(), tmp_path / "theirs.pth")
    ours = PerceptualFeatures(name, 3)
    load_backbone(ours.network, str(tmp_path / "theirs.pth"))
    ours.is_pretrained.fill_(True)
    image = torch.rand(1, 3, 32, 32)
    normalised = torchvision.transforms.functional.normalize(image, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    assert_close(ours(image), torch.nn.Sequential(*list(whole.children())[:layers])(normalised))


@pytest.mark.parametrize("detector", DETECTORS)
def test_prediction_builds_no_discriminator_and_answers_in_the_callers_frame(detector):
    config, *opts = DETECTORS[detector]
    model = build_model(
        rsd2.load_config(config, [*opts, "MODEL.DEVICE", "cpu", "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 5e-4])
    ).eval()
    assert not any(isinstance(module, Discriminator | PerceptualFeatures) for module in model.modules())
    image = torch.rand(3, 13, 18) * 255
    with torch.no_grad():
        (own,) = model([{"image": image}])
        (large,) = model([{"image": image, "height": 52, "width": 72}])
    assert (own["instances"].image_size, own["sr_image"].shape, len(own["instances"]) > 0) == (
        (13, 18),
        (3, 52, 72),
        True,
    )
    assert_close(large["instances"].pred_boxes.tensor, 4 * own["instances"].pred_boxes.tensor)


@pytest.mark.parametrize("config", ["EESRGAN/cowc_frcnn.yaml", "EESRGAN/ogst_ssd.yaml"])
def test_full_size_recipes_take_a_step_with_every_loss(config, vgg19):
    # With no pretrained weights, a ResNet's frozen norms would let its activations overflow.
    opts = ["MODEL.RESNETS.NORM", "GN", "MODEL.ROI_HEADS.BATCH_SIZE_PER_IMAGE", 8, "INPUT.SAMPLER.SIZE", 32]
    model = training_model(config, "MODEL.SR.PERCEPTUAL.WEIGHTS", vgg19[1], "MODEL.BACKBONE.WEIGHTS", "", *opts)
    assert count(model.generator) == 16_697_987 + 5_482_563 + 336
    assert moved_by(model, sum(losses_of(model, 8).values())) == {"generator", "detector", "discriminator"}
    torch.optim.Adam(model.parameters(), 1e-4, fused=True).step()
    assert sum(losses_of(model, 8).values()).isfinite()


def test_a_batch_with_no_crop_of_the_finest_level_is_a_step_that_moves_nothing():
    model = training_model(*DETECTORS["fusion"], *NO_PERCEPTUAL)
    model.detector.requires_grad_(False)
    losses = model([sample(size=(64, 64)) | {"level": 2, "detector_side": 64}])
    assert losses.keys() == losses_of(model).keys()
    assert not moved_by(model, sum(losses.values()))


def test_bfloat16_changes_the_losses_but_little():
    losses = [
        losses_of(training_model(*DETECTORS["fusion"], *NO_PERCEPTUAL, "MODEL.SR.BFLOAT16", quick))
        for quick in (False, True)
    ]
    assert_close(losses[1]["loss_image"], losses[0]["loss_image"], rtol=1e-2, atol=0)


def test_in_bfloat16_a_coarse_crop_leaves_the_generator_its_gradient():
    """Some PyTorch releases reuse the weights that they cast for a pass with no gradient."""
    model = training_model(*DETECTORS["fusion"], *NO_PERCEPTUAL, "MODEL.SR.BFLOAT16", True)
    crop = sample(size=(16, 16)) | {"hr_image": torch.rand(3, 64, 64) * 255}
    with torch.autocast("cpu", enabled=False):
        model([crop | {"level": 1}, crop])["loss_image"].backward()
    assert all(parameter.grad is not None for parameter in model.generator.parameters())


@pytest.mark.parametrize(("count", "side"), [(1, 48), (1, 8), (2, 16)])
def test_the_discriminator_trains_on_a_lone_or_small_crop(count, side):
    logits = Discriminator(3, 2, 144).train()(torch.rand(count, 3, side, side))
    assert logits.shape == (count, 1) and logits.isfinite().all()
