"""In each full-size recipe, every stage and branch that its paper adds has a real share in the first step."""

import pytest
import torch
from detectron2.utils.events import EventStorage

from rsd2 import Rsd2Error
from rsd2.engine import Trainer
from tests.modeling.tiny import recipe

LEAST_SHARE = 0.01  # with N(0, 0.01) in the transfer connection blocks, res5 had 0.0001

# For each recipe: its overrides, the module whose output the parts must reach, and those parts. The first is the
# plain path, against whose gradient the others' are held.
RECIPES = {
    "DeformableRCNN/nwpu.yaml": (
        [],
        "backbone.outputs.0",
        ["backbone.bottom_up.res3", "backbone.bottom_up.res4", "backbone.bottom_up.res5"],
    ),
    "Fusion/nwpu.yaml": (
        ["MODEL.BACKBONE.WEIGHTS", ""],  # its norms set the scale of every map, whatever the weights
        "head.predictors.0",
        ["head.trunks.0", "head.trunks.1", "head.trunks.2", "head.reducers.0", "head.reducers.1"],
    ),
    "RECNN/nwpu.yaml": (
        ["INPUT.MASKS.SOURCE", "boxes"],
        "fusion.predictions.0",
        [
            "fusion.deconvolutions.0.lateral",
            "fusion.deconvolutions.0.enlarge",
            "fusion.predictions.0.block",
            "extras.0",
        ],
    ),
    "S2Net/nwpu.yaml": (
        ["INPUT.MASKS.SOURCE", "boxes"],
        "segmenter",
        ["trunk.0", "trunk.2.layers", "trunk.3.layers", "feeding", "segmenter.down.0"],
    ),
    "EESRGAN/cowc_frcnn.yaml": (
        ["MODEL.SR.LOSS.PERCEPTUAL", 0, "INPUT.SAMPLER.SIZE", 64],
        "generator.edges",
        ["generator.trunk.first", "generator.trunk.last", "generator.edges.stem", "generator.edges.mask"],
    ),
}
# Branches that act through their losses: the loss, the layers that it shares, and overrides.
BRANCHES = {
    # The paper chose an alpha of 0.01 by experiment, which leaves a hundredth of this share.
    "RECNN/nwpu.yaml": ("loss_saliency", "backbone", ["MODEL.RECNN.SALIENCY_WEIGHT", 1]),
    "S2Net/nwpu.yaml": ("loss_segmentation", "trunk", []),
    "EESRGAN/cowc_frcnn.yaml": ("loss_cls", "generator", []),
}


def first_step(name, folder, *opts):
    """The model at its first weights, and a function that gives the losses of one batch in the last stage."""
    data = ["DATASETS.FOLDER.PATH", folder, "DATASETS.TRAIN", ["folder_train"], "DATASETS.VAL", [], "DATASETS.TEST", []]
    crops = ["INPUT.SAMPLER.SIZE", 128, "INPUT.SAMPLER.RESIZE", False, "INPUT.SAMPLER.BACKGROUND", 0]
    small = [*crops, "SOLVER.IMS_PER_BATCH", 2, "MODEL.ROI_HEADS.NUM_CLASSES", 3, "OUTPUT_DIR", folder / "unused"]
    trainer = Trainer(recipe(name, *data, *small, *RECIPES[name][0], *opts))
    try:
        trainer.resume_or_load(resume=False)
    except Rsd2Error as error:
        pytest.skip(f"the real weights cannot be had: {error}")
    trainer.stages[-1].prepare(trainer.model, trainer.trainable)
    batch = next(iter(trainer.build_train_loader(trainer.cfg)))

    def losses():
        with EventStorage():
            return trainer.model(batch)

    return trainer.model, losses


def gradient_norm(loss, module):
    weights = [parameter for parameter in module.parameters() if parameter.requires_grad and parameter.ndim > 1]
    gradients = torch.autograd.grad(loss, weights, retain_graph=True, materialize_grads=True)
    return float(torch.stack([gradient.norm() for gradient in gradients]).norm())


@pytest.mark.parametrize("name", RECIPES)
def test_each_part_has_a_share_of_the_signal_and_of_the_gradient(name, synthetic):
    _, reached, parts = RECIPES[name]
    model, losses = first_step(name, synthetic, *BRANCHES.get(name, [[]])[-1])
    outputs = []
    model.get_submodule(reached).register_forward_hook(lambda _, __, output: outputs.append(output.detach().clone()))
    first = losses()
    total = sum(first.values())
    plain = gradient_norm(total, model.get_submodule(parts[0]))
    shares = {f"gradient of {part}": gradient_norm(total, model.get_submodule(part)) / plain for part in parts[1:]}
    for part in parts:
        with model.get_submodule(part).register_forward_hook(lambda _, __, output: 0 * output), torch.no_grad():
            losses()
        shares[f"signal of {part}"] = float((outputs[-1] - outputs[0]).std() / outputs[0].std())
    if name in BRANCHES:
        loss, shared = first[BRANCHES[name][0]], model.get_submodule(BRANCHES[name][1])
        shares["gradient of the branch"] = gradient_norm(loss, shared) / gradient_norm(total, shared)
    assert not {what: share for what, share in shares.items() if not share >= LEAST_SHARE}
