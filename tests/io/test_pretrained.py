"""Weights by name: where they come from, and what follows from the name."""

import re
from pathlib import Path

import pytest
import timm
import torch
from detectron2.modeling import build_backbone, build_model
from safetensors.torch import save_file
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.config.dotted import value_of
from rsd2.config.loading import WEIGHT_KEYS
from rsd2.engine.weights import load_backbone, load_initial_weights
from rsd2.io.pretrained import UnavailableError, hub_name, read_pretrained
from rsd2.modeling.contract import pretrained_parts, start_training
from tests.helpers import ROOT, TINY

RESNET = "timm/resnet18.a1_in1k"
DEFAULT = "timm/resnet18.tv_in1k"
LITE0 = "timm/tf_efficientnet_lite0.in1k"
ONE = {"weight": torch.ones(1)}
RECIPES = [
    str(path.relative_to(ROOT))
    for path in sorted(ROOT.glob("configs/*/*.yaml"))
    if not path.name.startswith("Base") and path.parent.name != "S2Net"  # which has no backbone
]


@pytest.mark.parametrize(
    ("source", "name"),
    [
        (RESNET, RESNET),
        (f"hf-hub:{RESNET}", RESNET),
        ("timm/resnet18", RESNET),
        ("timm/resnet18.pth", None),
        ("timm/../secret", None),
        ("stranger/resnet18", None),
    ],
)
def test_what_is_a_name(source, name):
    assert hub_name(source) == name


def test_offline_the_error_says_where_the_file_goes(hub):
    with pytest.raises(Rsd2Error, match=f"huggingface.co/{RESNET}/resolve/main/model.safetensors") as error:
        read_pretrained(RESNET)
    folder = Path(re.search(r"put it in (\S+)\. ", str(error.value))[1])
    folder.mkdir(parents=True)
    with pytest.raises(Rsd2Error, match="holds no weights"):
        read_pretrained(str(folder))
    save_file(ONE, folder / "model.safetensors")
    assert_close([read_pretrained(RESNET), read_pretrained(str(folder))], [ONE, ONE])


@pytest.mark.parametrize(("name", "message"), [("timm/nope.in1k", "no such network"), ("timm/resnet18.b", "a1_in1k")])
def test_a_mistyped_name(hub, name, message):
    with pytest.raises(Rsd2Error, match=message):
        read_pretrained(name)


@pytest.mark.parametrize("opts", [["MODEL.BACKBONE.WEIGHTS", RESNET], ["MODEL.TIMM.NAME", "resnet18"]])
@pytest.mark.parametrize("in_file", [False, True])
def test_the_network_the_weights_and_the_normalisation_follow_one_name(opts, in_file, tmp_path):
    _, section, key = opts[0].split(".")
    base = ROOT / "configs/head_start.yaml"
    (tmp_path / "mine.yaml").write_text(f"_BASE_: {base}\nMODEL: {{{section}: {{{key}: {opts[1]}}}}}")
    cfg = rsd2.load_config(tmp_path / "mine.yaml") if in_file else rsd2.load_config(base, opts)
    assert (cfg.MODEL.TIMM.NAME, cfg.MODEL.BACKBONE.WEIGHTS) == ("resnet18", RESNET)
    assert (cfg.MODEL.PIXEL_MEAN, cfg.MODEL.PIXEL_STD) == ([123.675, 116.28, 103.53], [58.395, 57.12, 57.375])
    assert not any("layer4" in name for name in build_backbone(cfg).state_dict())
    assert rsd2.load_config(base, [*opts, "MODEL.PIXEL_STD", [1.0, 2.0, 3.0]]).MODEL.PIXEL_STD == [1, 2, 3]


def test_detectron2s_resnet_gives_timms_features_from_the_real_hub(tmp_path):
    (tmp_path / "a.yaml").write_text("MODEL: {RESNETS: {DEPTH: 18, RES2_OUT_CHANNELS: 64}}")
    cfg = rsd2.load_config(tmp_path / "a.yaml", ["MODEL.BACKBONE.WEIGHTS", RESNET])
    assert (cfg.INPUT.FORMAT, cfg.MODEL.PIXEL_STD[0]) == ("RGB", 58.395)
    ours = build_backbone(cfg)
    try:
        load_backbone(ours, RESNET)
    except UnavailableError:
        pytest.skip("the model hub is out of reach")
    image = torch.randn(1, 3, 64, 64)
    theirs = timm.create_model("resnet18.a1_in1k", pretrained=True, features_only=True).eval()
    assert_close(ours(image)["res4"], theirs(image)[3], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_names_weights_that_timm_publishes(recipe):
    cfg = rsd2.load_config(recipe)
    names = [value_of(cfg, key) for key in WEIGHT_KEYS]
    assert cfg.MODEL.BACKBONE.WEIGHTS
    assert all(timm.is_model_pretrained(name.removeprefix("timm/")) for name in names if name)


@pytest.mark.parametrize("recipe", ["Fusion/nwpu", "RECNN/nwpu_a", "EESRGAN/cowc_ssd", "CoarseToFine/cpu"])
def test_timms_layouts_fit_the_recipes(recipe, hub):
    """Each tensor holds its own number, and takes no memory."""
    cfg = rsd2.load_config(f"{recipe}.yaml", ["MODEL.SR.BLOCKS", 1, "MODEL.SR.EDGE_BLOCKS", 1, "MODEL.DEVICE", "cpu"])
    for name in filter(None, (value_of(cfg, key) for key in WEIGHT_KEYS)):
        with torch.device("meta"):
            layout = timm.create_model(name.removeprefix("timm/")).state_dict()
        layout = {key: tensor for key, tensor in layout.items() if tensor.ndim}
        hub[name] = {key: torch.tensor(float(n)).expand(tensor.shape) for n, (key, tensor) in enumerate(layout.items())}
    model = build_model(cfg)
    start_training(model)
    load_initial_weights(model, cfg)
    parts = pretrained_parts(model)
    for part in filter(None, (parts.backbone, parts.perceptual and parts.perceptual.network)):
        numbers = [t.max().item() for key, t in part.state_dict().items() if t.ndim and key != "length"]
        assert numbers == (sorted(set(numbers)) if cfg.MODEL.TIMM.SKIP else list(range(len(numbers))))


def test_the_default_recipe_starts_from_the_hub_by_name_and_from_nothing_else(hub, command, synthetic):
    train = "train", synthetic, "-o", "run", *TINY, "SOLVER.MAX_ITER", 1
    hub[LITE0] = ONE
    status, _, errors = command(*train)
    assert status == 1 and f"{DEFAULT}/resolve/main" in errors
    hub[DEFAULT] = timm.create_model("resnet18").state_dict()
    assert command(*train)[0] == 0
    assert_close(read_pretrained("run/model_final.pth")["backbone.body.conv1.weight"], hub[DEFAULT]["conv1.weight"])


@pytest.mark.parametrize("opts", [["MODEL.TIMM.NAME", "resnet34"], ["MODEL.BACKBONE.WEIGHTS", LITE0]])
def test_a_network_that_the_user_names_has_all_its_blocks(opts):
    assert not any(
        "layer1.1" in name for name in build_backbone(rsd2.load_config("CoarseToFine/cpu.yaml")).state_dict()
    )
    assert rsd2.load_config("CoarseToFine/cpu.yaml", opts).MODEL.TIMM.SKIP == []
