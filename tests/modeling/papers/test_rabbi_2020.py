"""EESRGAN. tests/engine/test_generator_weights.py compares its two networks with independent ones, and
test_lei_2020.py has SSD's losses, which are equations 14 to 16 here."""

import numpy as np
import pytest
import torch
from detectron2.layers import ShapeSpec
from detectron2.modeling import FastRCNNOutputLayers
from detectron2.structures import Boxes, Instances
from detectron2.utils.events import EventStorage
from scipy import ndimage
from torch import nn

from rsd2.modeling.super_resolution.networks import Enlarged, build_generator
from rsd2.modeling.super_resolution.objective import Discriminator, Objective
from tests.modeling.papers import by_hand
from tests.modeling.papers.by_hand import array, assert_near, sigmoid
from tests.modeling.tiny import recipe, sample, tiny_model

FULL_SIZE = [f"EESRGAN/{data}_{detector}.yaml" for data in ("cowc", "ogst") for detector in ("frcnn", "ssd")]


class Function(nn.Module):
    """Stands in for a network, with one parameter so that it counts as trainable."""

    def __init__(self, function):
        super().__init__()
        self.function = function
        self.unused = nn.Parameter(torch.zeros(1, device="cpu"))

    def forward(self, x):
        return self.function(x)


def laplacian(images):
    return ndimage.convolve(images, np.array([[[[1, 1, 1], [1, -8, 1], [1, 1, 1]]]]) / 16, mode="mirror")


def charbonnier(difference):
    return np.sqrt(difference**2 + 1e-6).mean()


@pytest.mark.parametrize("config", FULL_SIZE)
def test_equations_1_to_10_with_the_papers_weights(config):
    def critic(images):
        return 4 * images[:, 0, 0, :1]

    def features(images):
        return images[:, 1:] ** 2

    with torch.device("meta"):
        objective = Objective(recipe(config))
    objective.discriminator = Function(critic)
    objective.perceptual = Function(features)
    images = torch.rand(3, 4, 3, 6, 5, generator=torch.Generator().manual_seed(0))
    images[1, :2] = images[2, :2]  # where the images agree, Charbonnier's constant shows
    losses = objective(Enlarged(images[0], images[1]), images[2])

    isr, sr, hr = array(images)
    on_real = sigmoid(critic(hr) - critic(isr).mean())
    on_fake = sigmoid(critic(isr) - critic(hr).mean())
    expected = {
        "loss_perceptual": 1 * abs(features(isr) - features(hr)).mean(),
        "loss_adversarial": 0.001 * (-np.log(1 - on_real).mean() - np.log(on_fake).mean()),
        "loss_content": 0.01 * abs(isr - hr).mean(),
        "loss_image": 5 * charbonnier(hr - sr),
        "loss_edge": 5 * charbonnier(laplacian(hr) - laplacian(sr)),
        "loss_discriminator": -np.log(on_real).mean() - np.log(1 - on_fake).mean(),
    }
    assert by_hand.numbers(losses) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("config", ["EESRGAN/cowc_frcnn.yaml", "EESRGAN/ogst_frcnn.yaml"])
def test_equations_11_to_13_are_cross_entropy_and_smooth_l1_of_equal_weight(config):
    proposals = [[10, 10, 30, 30], [50, 50, 90, 70.0]]
    car = [11, 9, 33, 30.0]
    logits = np.array([[1.0, -0.5], [0.3, 0.1]])  # car, background
    deltas = np.array([[0.5, -0.1, 3.0, 0.4], [9, 9, 9, 9]])
    labelled = Instances(
        (99, 99), proposal_boxes=Boxes(proposals), gt_boxes=Boxes([car, car]), gt_classes=torch.tensor([0, 1])
    )
    layers = FastRCNNOutputLayers(recipe(config), ShapeSpec(channels=1))
    with EventStorage():
        losses = layers.losses((torch.tensor(logits).float(), torch.tensor(deltas).float()), [labelled])
    expected = {
        "loss_cls": -np.log(by_hand.softmax(logits).diagonal()).mean(),
        "loss_box_reg": 1 * by_hand.smooth_l1(deltas[0] - by_hand.deltas_to(car, proposals[0])).sum() / 2,
    }
    assert by_hand.numbers(losses) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("mode", "level"), [("end_to_end", 60), ("separate", 60), ("high_resolution", 200)])
def test_equations_17_and_18_add_eta_times_the_detectors_loss_on_the_final_image(mode, level):
    opts = ["MODEL.SR.DETECTION_WEIGHT", 0.3, "MODEL.SR.DETECTOR_INPUT", mode]
    model = tiny_model("EESRGAN/cpu_fusion.yaml", *opts)
    seen = []

    def enlarge(images):
        large = images.repeat(1, 1, 4, 4)
        return Enlarged(intermediate=2 * large, final=3 * large)

    def detect(samples):
        seen.extend(samples)
        return {"loss_detector": samples[0]["image"].mean()}

    model.generator = Function(enlarge)
    model.detector = Function(detect)
    model.training_only = Objective(weights={"content": 1})
    item = sample([[1, 2, 3, 4]]) | {
        "image": torch.full((3, 5, 5), 20.0),
        "hr_image": torch.full((3, 20, 20), 200.0),
        "ignore_boxes": Boxes([[0, 0, 1, 2]]),
    }
    assert by_hand.numbers(model([item])) == pytest.approx({"loss_content": 160 / 255, "loss_detector": 0.3 * level})
    assert seen[0]["instances"].gt_boxes.tensor.tolist() == [[4, 8, 12, 16]]
    assert seen[0]["ignore_boxes"].tensor.tolist() == [[0, 0, 4, 8]]

    model.detector = Function(lambda samples: [{"input": samples[0]["image"]}])
    (result,) = model.eval()([item])
    assert_near(torch.stack([result["input"], result["sr_image"]]), 60)  # prediction takes the final image too


@pytest.mark.parametrize("network", ["eesrgan", "eegan"])
def test_dense_blocks_are_scaled_by_a_fifth_and_only_eegans_are_not_nested(network):
    sizes = ["MODEL.SR.WIDTH", 4, "MODEL.SR.BLOCKS", 1, "MODEL.SR.EDGE_WIDTH", 2, "MODEL.SR.EDGE_BLOCKS", 1]
    generator = build_generator(recipe("EESRGAN/cowc_ssd.yaml", "MODEL.SR.NETWORK", network, *sizes))
    trunk = by_hand.randomised(generator.trunk)
    image = torch.rand(1, 3, 4, 5)

    first = by_hand.conv(array(image[0]), trunk.first)
    x = first
    for block in trunk.groups[0]:
        joined = x
        for layer, prelu in zip(block.convs[:4], block.activations, strict=True):
            joined = np.concatenate([joined, by_hand.relu(by_hand.conv(joined, layer), prelu.weight.item())])
        x = x + 0.2 * by_hand.conv(joined, block.convs[4])
    x = first + 0.2 * x if network == "eesrgan" else x
    assert_near(trunk(image)[0], first + by_hand.conv(x, trunk.last))


def test_the_discriminator_is_esrgans():
    network = by_hand.randomised(Discriminator(3, 2, 64))
    convs, norms, linears = ([x for x in network if type(x) is kind] for kind in (nn.Conv2d, nn.BatchNorm2d, nn.Linear))
    assert [(layer.out_channels, layer.kernel_size[0]) for layer in convs] == [
        (width, size) for width in (2, 4, 8, 16, 16) for size in (3, 4)
    ]
    image = torch.rand(1, 3, 64, 64)
    x = by_hand.relu(by_hand.conv(array(image[0]), convs[0]), 0.2)
    for layer, norm, stride in zip(convs[1:], norms, [2, 1, 2, 1, 2, 1, 2, 1, 2], strict=True):
        x = by_hand.relu(by_hand.norm(by_hand.conv(x, layer, stride), norm), 0.2)
    hidden = by_hand.relu(array(linears[0].weight) @ x.ravel() + array(linears[0].bias), 0.2)
    assert len(hidden) == 100
    assert_near(network(image)[0], array(linears[1].weight) @ hidden + array(linears[1].bias))


@pytest.mark.parametrize("config", FULL_SIZE)
def test_the_full_size_recipes_have_the_settings_of_section_4(config):
    cfg = recipe(config)
    expected = {
        "MODEL.SR.BLOCKS": 23,
        "MODEL.SR.EDGE_BLOCKS": 5,
        "MODEL.SR.DETECTION_WEIGHT": 1,
        "MODEL.SR.DETECTOR_INPUT": "end_to_end",
        "MODEL.SR.PERCEPTUAL.NETWORK": "vgg19",
        "MODEL.SR.RESIDUAL": False,
        "INPUT.LOW_RES.FACTOR": 4,
        "INPUT.SAMPLER.FLIP": True,
        "INPUT.SAMPLER.ROTATION_STEP": 90,
        "SOLVER.OPTIMIZER": "Adam",
        "SOLVER.IMS_PER_BATCH": 5,
    }
    assert by_hand.settings(cfg, expected) == expected
    steps = [0, 49_999, 50_000, 99_999, 100_000]
    assert by_hand.rates(cfg, "adversarial", steps) == pytest.approx([1e-4, 1e-4, 5e-5, 5e-5, 2.5e-5])
    assert by_hand.rates(cfg, "joint", steps[:3]) == pytest.approx([1e-4, 1e-4, 5e-5])
    frozen = [stage.get("FREEZE") for stage in cfg.SOLVER.STAGES]
    assert frozen == [["detector"], ["detector"], ["generator"], None]  # each part alone, then end to end
