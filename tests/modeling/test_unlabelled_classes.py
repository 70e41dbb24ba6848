"""The losses of a sample that is not labelled for some classes."""

import math

import pytest
import torch
from detectron2.structures import Boxes
from torch.testing import assert_close

from rsd2.modeling.detector.targets import labelled_share
from tests.modeling.tiny import sample, tiny_model

RECIPES = {
    "default": ["CoarseToFine/cpu.yaml"],
    "fusion": ["Fusion/cpu.yaml"],
    "the paper's loss": ["Fusion/cpu.yaml", "MODEL.FUSION.LOSS", "paper"],
}


def sure_of_class_1(name, *opts):
    """A model that sees an object of that class everywhere."""
    model = tiny_model(*RECIPES[name], "MODEL.ROI_HEADS.NUM_CLASSES", 3, *opts).train()
    for predictor in model.head.predictors:
        predictor.weight.data.zero_()
        predictor.bias.data.view(-1, 8)[:, 4:] = torch.tensor([2.0, -20, 20, -20])
    return model


def crop(boxes=(), **keys):
    nothing = Boxes(torch.zeros(0, 4))
    return (
        sample(boxes)
        | {"level": 1, "ignore_boxes": nothing, "visible_boxes": nothing, "visible_sides": torch.zeros(0)}
        | keys
    )


def at_any_size(*classes):
    return dict.fromkeys(classes, math.inf)


def test_the_share_is_the_softmax_of_the_labelled_classes_and_has_no_gradient():
    logits = torch.tensor([[[0, math.log(2), math.log(5)]]] * 2, requires_grad=True)
    shares = labelled_share(logits, [{"unlabelled_classes": at_any_size(0, 2)}, {}])
    assert_close(shares, torch.tensor([[0.25], [1.0]]))
    assert not shares.requires_grad


def test_a_class_counts_as_labelled_from_its_side_up():
    logits = torch.tensor([[[0, math.log(2), math.log(5)]] * 3])
    inputs = [{"unlabelled_classes": {0: 10, 2: 20}}]
    assert_close(labelled_share(logits, inputs, torch.tensor([[9.0, 10, 20]])), torch.tensor([[0.25, 0.375, 1]]))
    assert_close(labelled_share(logits, inputs), torch.full((1, 3), 0.25))


@pytest.mark.parametrize("name", RECIPES)
def test_a_false_positive_is_excused_only_if_its_box_is_too_small_to_have_a_label(name):
    model = sure_of_class_1(name)
    fully, large, small = (model([crop(unlabelled_classes={1: side})] * 2)["loss_conf"] for side in (0, 2, 2000))
    assert large == fully > 1 and small < 1e-4


@pytest.mark.parametrize("name", RECIPES)
def test_only_an_object_of_a_labelled_class_is_a_false_positive(name):
    model = sure_of_class_1(name)
    fully_labelled = model([crop()] * 2)
    assert fully_labelled["loss_conf"] > 1
    assert_close(model([crop(unlabelled_classes=at_any_size(0, 2))] * 2), fully_labelled)
    assert bool(model.false_positives) == (name == "default")
    assert sum(model([crop(unlabelled_classes=at_any_size(1))] * 2).values()) < 1e-4
    assert not model.false_positives


@pytest.mark.parametrize("name", RECIPES)
def test_an_unlabelled_class_may_count_as_a_part_of_a_false_positive(name):
    model = sure_of_class_1(name, "MODEL.FUSION.UNLABELLED_WEIGHT", 0.1)
    partly, fully = (model([crop(unlabelled_classes=at_any_size(number))] * 2)["loss_conf"] for number in (1, 2))
    assert_close(partly, 0.1 * fully)


def test_labelled_objects_count_in_full_whatever_the_model_takes_them_for():
    model = sure_of_class_1("default")
    small = {"visible_boxes": Boxes(torch.tensor([[0.0, 0, 64, 64]])), "visible_sides": torch.zeros(1)}
    crops = (crop([[10.0, 10, 40, 40]], **small, unlabelled_classes=ids) for ids in (at_any_size(1), {}))
    partly, fully = (model([item] * 2) for item in crops)
    for name in ("loss_cls", "loss_loc", "loss_closer"):
        assert partly[name] == fully[name] > 0
    assert 0 < partly["loss_conf"] < fully["loss_conf"]
