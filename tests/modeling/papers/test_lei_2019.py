"""S²Net."""

import numpy as np
import pytest
import torch
from detectron2.modeling import build_model
from PIL import Image
from scipy import ndimage

from tests.modeling.papers import by_hand
from tests.modeling.papers.by_hand import array, assert_near, conv, norm, relu
from tests.modeling.tiny import recipe

LOW = torch.rand(2, 3, 4, 8, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def model():
    cfg = recipe("S2Net/nwpu.yaml", "MODEL.S2NET.WIDTH", 4, "MODEL.S2NET.SEGMENTER_WIDTH", 5)
    return by_hand.randomised(build_model(cfg))


def run_by_hand(model, image):
    """Figure 1 and Table 1, for an image (C, H, W) in [0, 1]: the two images, and the logits of the mask."""

    def through(x, layers):
        """A ReLU follows all but the last convolution."""
        for layer in layers[:-1:2]:
            x = relu(conv(x, layer))
        return conv(x, layers[-1])

    size = 4 * image.shape[2], 4 * image.shape[1]
    x = np.array([Image.fromarray(band).resize(size, Image.Resampling.BICUBIC) for band in image.numpy()])
    x = relu(conv(x, model.trunk[0]))
    for block in model.trunk[2:]:
        x = x + through(x, block.layers)
    viewed = through(x, model.viewing)
    fed = through(x, model.feeding)

    segmenter = model.segmenter
    maps = [fed]
    for layer in segmenter.down:
        maps.append(relu(norm(conv(maps[-1], layer[0], stride=2), layer[1])))
    x = relu(norm(conv(maps[4], segmenter.middle[0]), segmenter.middle[1]))
    for layer, skip in zip(segmenter.up, (maps[3], maps[2], maps[1]), strict=True):
        x = np.concatenate([skip, relu(norm(by_hand.deconv(x, layer[0]), layer[1]))])
    return viewed, fed, ndimage.zoom(conv(x, segmenter.logits)[0], 2, order=1, mode="nearest", grid_mode=True)


def test_the_network_is_figure_1_and_table_1(model):
    viewed, _, logits = run_by_hand(model, LOW[0])
    (result,) = model([{"image": LOW[0] * 255}])
    assert ((viewed > 0) & (viewed < 1)).any()
    assert_near(result["sr_image"] / 255, viewed.clip(0, 1))
    assert_near(result["sem_seg"].softmax(dim=0)[1], by_hand.sigmoid(logits))


def test_equations_1_3_and_4_with_the_papers_weights(model):
    high = torch.rand(2, 3, 16, 32)
    masks = torch.randint(2, (2, 16, 32))
    masks[0, :5] = 255  # beyond the image's edge
    model.training = True  # its norms stay in eval mode
    batch = [{"image": x * 255, "hr_image": y * 255, "sem_seg": z} for x, y, z in zip(LOW, high, masks, strict=True)]

    viewed, fed, logits = map(np.array, zip(*(run_by_hand(model, image) for image in LOW), strict=True))
    known = masks.numpy() != 255
    truth = masks.numpy()[known]
    predicted = by_hand.sigmoid(logits[known])
    expected = {
        "loss_viewing": 1 * ((array(high) - viewed) ** 2).mean(),
        "loss_feeding": 1 * ((array(high) - fed) ** 2).mean(),
        "loss_segmentation": 0.01 * -(truth * np.log(predicted) + (1 - truth) * np.log(1 - predicted)).mean(),
    }
    assert by_hand.numbers(model(batch)) == pytest.approx(expected, rel=1e-4)


def test_the_segmentation_loss_trains_the_trunk_and_the_feeding_branch_but_not_the_viewing_branch(model):
    item = {"image": LOW[0] * 255, "hr_image": torch.zeros(3, 16, 32), "sem_seg": torch.ones(16, 32)}
    model.train()([item])["loss_segmentation"].backward()
    moved = {name.split(".")[0] for name, x in model.named_parameters() if x.grad is not None and x.grad.any()}
    assert moved == {"trunk", "feeding", "segmenter"}


def test_equation_2_gives_the_encoder_a_receptive_field_of_63_pixels(model):
    encoder = torch.nn.Sequential(*(layer[0] for layer in (*model.segmenter.down, model.segmenter.middle)))
    image = torch.rand(1, 3, 96, 96, requires_grad=True)
    encoder(image)[0, :, 3, 3].sum().backward()
    assert image.grad[0].any(dim=0).sum() == 63 * 63


def test_the_full_size_recipe_has_the_settings_of_section_3_1():
    cfg = recipe("S2Net/nwpu.yaml")
    expected = {
        "MODEL.S2NET.SEGMENTER_WIDTH": 64,
        "INPUT.LOW_RES.FACTOR": 4,
        "INPUT.SAMPLER.SIZE": 96,
        "INPUT.SAMPLER.FLIP": True,
        "SOLVER.OPTIMIZER": "Adam",
        "SOLVER.IMS_PER_BATCH": 64,
    }
    assert by_hand.settings(cfg, expected) == expected
    assert by_hand.rates(cfg, "1", [0, -1]) == [1e-4, 1e-4]
