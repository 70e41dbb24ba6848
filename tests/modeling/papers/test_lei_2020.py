"""RECNN, and the SSD that it is built on."""

import math

import numpy as np
import pytest
import torch
from detectron2.structures import Boxes
from PIL import Image
from torch import nn

from rsd2.data.targets.masks import Masks
from rsd2.modeling.deconvolution import Decoder, MultilayerFusion
from rsd2.modeling.meta_arch.ssd import _match
from tests.modeling.papers import by_hand
from tests.modeling.papers.by_hand import array, assert_near, box_around, conv, iou, norm, relu, softmax
from tests.modeling.tiny import recipe, sample, tiny_model

SMALL = {
    "MODEL.BACKBONE.NAME": "build_timm_backbone",
    "MODEL.SSD.IN_FEATURES": ["s8"],
    "MODEL.SSD.EXTRA_WIDTHS": [4],
    "MODEL.SSD.SIZES": [16.0, 36.0, 64.0],
    "MODEL.SSD.ASPECT_RATIOS": [[2], [2]],
    "MODEL.ROI_HEADS.NUM_CLASSES": 3,
    "MODEL.RECNN.FUSION_WIDTH": 4,
    "MODEL.RECNN.PREDICTION_WIDTH": 4,
    "MODEL.RECNN.DECODER_WIDTHS": [[4]],
}
SMALL_OPTS = [word for pair in SMALL.items() for word in pair]
SIZE = 64, 96
# For each of two images, its boxes and their classes. The first two compete for default boxes, and the last is too thin
# to reach an IoU of 0.5 with any.
OBJECTS = [
    ([[9, 11, 31, 30], [14, 10, 37, 27], [40, 14, 88, 52]], [2, 1, 0]),
    ([[20, 18, 52, 46], [62, 42, 88, 46]], [1, 2]),
]


@pytest.fixture
def model():
    return tiny_model("RECNN/nwpu.yaml", *SMALL_OPTS)


@pytest.fixture(scope="module")
def maps():
    """Raw outputs: for each of a cell's four default boxes, four deltas and then four logits, the background last."""
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(2, 4 * 8, SIZE[0] // s, SIZE[1] // s, generator=generator) for s in (8, 16)]


def each_default_box(maps, image):
    """The box, its deltas and its logits."""
    for values, stride, side, next_side in zip(maps, (8, 16), (16, 36), (36, 64), strict=True):
        values = array(values[image])
        root = math.sqrt(2)
        shapes = (side, side), (side / root, side * root), (side * root, side / root), [(side * next_side) ** 0.5] * 2
        for row, column, number in np.ndindex(*values.shape[1:], 4):
            outputs = values[8 * number :][:8, row, column]
            yield box_around((column + 0.5) * stride, (row + 0.5) * stride, *shapes[number]), outputs[:4], outputs[4:]


def box_level_loss(maps):
    """Equations 3 to 5, with SSD's matching and its three hardest negatives for each positive."""
    location = 0
    classification = 0
    positives = 0
    all_ious = []
    for image, (boxes, classes) in enumerate(OBJECTS):
        anchors, deltas, logits = zip(*each_default_box(maps, image), strict=True)
        ious = np.array([[iou(box, anchor) for anchor in anchors] for box in boxes])
        all_ious.extend(ious.ravel())
        owners = {number: ious[:, number].argmax() for number in np.flatnonzero(ious.max(axis=0) >= 0.5)}
        owners |= {ious[owner].argmax(): owner for owner in range(len(boxes))}
        for number, owner in owners.items():
            location += by_hand.smooth_l1(deltas[number] - by_hand.deltas_to(boxes[owner], anchors[number])).sum()
            classification -= math.log(softmax(logits[number])[classes[owner]])
        background = [-math.log(softmax(row)[-1]) for number, row in enumerate(logits) if number not in owners]
        classification += sum(sorted(background)[-3 * len(owners) :])
        positives += len(owners)
    assert np.histogram(all_ious, [0.46, 0.5, 0.54])[0].all()  # some lie near the threshold
    return 1 * location / positives, classification / positives


def test_a_detection_is_its_default_box_moved_by_its_deltas(model, maps):
    boxes, scores = model.decode(model.interpret(maps))
    anchors, deltas, logits = zip(*each_default_box(maps, 1), strict=True)
    recovered = [by_hand.deltas_to(box, anchor) for box, anchor in zip(array(boxes[1]), anchors, strict=True)]
    np.testing.assert_allclose(recovered, deltas, atol=1e-3)
    assert_near(scores[1], softmax(np.array(logits))[:, :3])


@pytest.mark.parametrize("phase", ["base", "all"])
def test_equations_1_to_6_with_the_papers_alpha(model, maps, phase, monkeypatch):
    logits = torch.randn(2, 2, *SIZE)
    salient = torch.randint(2, (2, *SIZE))
    salient[0, :9] = 255  # beyond the image's edge
    monkeypatch.setattr(model.branch, "forward", lambda *_: logits)
    if phase == "base":
        model.wanted_losses = "loss_loc", "loss_cls", "loss_saliency"
        monkeypatch.setattr(model, "apply_predictors", lambda _: maps)
    else:
        monkeypatch.setattr(model.fusion, "forward", lambda _: maps)
    batch = [sample(*objects, size=SIZE) | {"sem_seg": mask} for objects, mask in zip(OBJECTS, salient, strict=True)]

    probabilities = softmax(array(logits), axis=1)
    of_the_truth = np.where(salient == 1, probabilities[:, 1], probabilities[:, 0])[salient != 255]
    names = ("loss_loc", "loss_cls") if phase == "base" else ("loss_fused_loc", "loss_fused_cls")
    expected = dict(zip(names, box_level_loss(maps), strict=True))
    expected["loss_saliency"] = 0.01 * -np.log(of_the_truth).mean()
    assert by_hand.numbers(model(batch)) == pytest.approx(expected, rel=1e-5)


def test_a_default_box_that_overlaps_two_objects_learns_the_one_that_it_overlaps_more():
    anchors = Boxes([[0, 0, 10, 10], [0, 0, 16, 10], [0, 0, 15, 10], [0, 0, 11, 10]])
    assert _match(anchors, anchors[:2]).tolist() == [0, 1, 1, 0]


def test_prediction_goes_through_the_fusion_module(model, maps, monkeypatch):
    monkeypatch.setattr(model.fusion, "forward", lambda _: maps)
    scores = model.eval().infer(torch.zeros(2, 3, *SIZE))["scores"]
    assert_near(scores[0], [softmax(logits)[:3] for *_, logits in each_default_box(maps, 0)])


def test_the_saliency_loss_trains_the_shared_backbone(model):
    model([sample() | {"sem_seg": torch.ones(64, 64)}] * 2)["loss_saliency"].backward()
    moved = {name.split(".")[0] for name, x in model.named_parameters() if x.grad is not None and x.grad.any()}
    assert moved == {"backbone", "branch"}


def test_the_branch_is_given_where_each_of_vgg16s_poolings_found_its_maxima():
    vgg = ["MODEL.BACKBONE.NAME", "build_truncated_vgg16_backbone", "MODEL.SSD.IN_FEATURES", ["s16"]]
    model = tiny_model("RECNN/nwpu.yaml", *SMALL_OPTS, *vgg)
    pooled = []
    given = []
    for number in (3, 8, 15, 22):  # the ReLU before each pooling
        model.backbone.features[number].register_forward_hook(lambda _, __, x: pooled.append(array(x[0, 0])))
    model.branch.register_forward_pre_hook(lambda _, inputs: given.extend(inputs[1]))
    model.wanted_losses = ("loss_saliency",)
    model([sample(size=(32, 32)) | {"sem_seg": torch.ones(32, 32)}])
    for x, indices in zip(pooled, given, strict=True):
        maxima = x.reshape(len(x) // 2, 2, -1, 2).max(axis=(1, 3))
        np.testing.assert_array_equal(x.ravel()[indices[0, 0]], maxima)


def test_a_saliency_map_is_cut_at_its_mean(tmp_path):
    Image.fromarray(np.array([[0, 10, 20, 30, 63, 65, 255]], np.uint8)).save(tmp_path / "a.png")  # the mean is 63.3
    assert Masks("folder", str(tmp_path)).read({"file_name": "a.jpg"}).tolist() == [[0, 0, 0, 0, 0, 1, 1]]


def test_the_fusion_module_is_dssds_product_of_maps_and_residual_block():
    predictors = nn.ModuleList(nn.Conv2d(8, 2, 3, padding=1) for _ in range(3))
    fusion = by_hand.randomised(MultilayerFusion([3, 4, 5], 6, 8, predictors))
    maps = [torch.randn(1, channels, side, side) for channels, side in ((3, 7), (4, 4), (5, 2))]
    outputs = fusion(maps)

    x = array(maps[2][0])
    for level in (2, 1, 0):
        if level < 2:
            module = fusion.deconvolutions[level]
            fine = relu(norm(conv(array(maps[level][0]), module.lateral[0]), module.lateral[1]))
            fine = norm(conv(fine, module.lateral[3]), module.lateral[4])
            coarse = by_hand.deconv(x, module.enlarge)[:, : fine.shape[1], : fine.shape[2]]
            x = relu(fine * norm(conv(coarse, module.gate[0]), module.gate[1]))
        module = fusion.predictions[level]
        block = conv(relu(conv(relu(conv(x, module.block[0])), module.block[2])), module.block[4])
        assert_near(outputs[level][0], conv(relu(block + conv(x, module.skip)), predictors[level]))


def test_the_branch_unpools_to_where_the_encoder_found_its_maxima():
    decoder = Decoder(1, [[1], [1]])
    decoder.stages = nn.ModuleList([nn.Identity(), nn.Identity()])
    decoder.classifier = nn.Identity()
    x = torch.tensor([[[[1.0, 5.0], [2.0, 3.0]]]])
    maxima = torch.tensor([[[[0, 7], [9, 15]]]])  # the 5 came from row 1, column 3
    assert decoder(x, [maxima])[0, 0].tolist() == [[0, 0, 0, 0], [0, 0, 0, 5], [0, 0, 0, 0], [0, 0, 0, 0]]


def test_the_full_size_recipe_has_the_settings_and_phases_of_section_4():
    cfg = recipe("RECNN/nwpu.yaml")
    expected = {
        "MODEL.BACKBONE.NAME": "build_truncated_vgg16_backbone",
        "INPUT.MASKS.SOURCE": "saliency",
        "INPUT.SAMPLER.ROTATION_STEP": 10,
        "SOLVER.OPTIMIZER": "SGD",
        "SOLVER.IMS_PER_BATCH": 8,
        "SOLVER.MOMENTUM": 0.9,
        "SOLVER.WEIGHT_DECAY": 0.0005,
    }
    assert by_hand.settings(cfg, expected) == expected
    assert len(cfg.MODEL.SSD.EXTRA_WIDTHS) == 5
    for phase, period in (("base", 10_000), ("fusion", 10_000), ("all", 3000)):
        steps = [0, period - 1, period, 2 * period - 1, 2 * period]
        assert by_hand.rates(cfg, phase, steps) == pytest.approx([1e-4, 1e-4, 1e-5, 1e-5, 1e-6])
    assert [(stage.get("FREEZE"), stage.get("LOSSES")) for stage in cfg.SOLVER.STAGES] == [
        (["fusion"], ["loss_loc", "loss_cls", "loss_saliency"]),
        (["backbone", "extras", "predictors", "branch"], ["loss_fused_loc", "loss_fused_cls"]),
        (None, None),
    ]


@pytest.mark.parametrize("size", ["nwpu", "cpu"])
def test_the_ablated_networks_are_those_of_table_2(size):
    parts = [recipe(f"RECNN/{size}{suffix}.yaml").MODEL.RECNN for suffix in ("_a", "_b", "_c", "")]
    assert [(part.FUSION, part.SALIENCY_WEIGHT) for part in parts] == [(0, 0), (1, 0), (0, 0.01), (1, 0.01)]
