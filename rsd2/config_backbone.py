"""Keep a backbone and its pretrained weights in step, so that a user need name only one of them."""

from collections.abc import Collection

from detectron2.config import CfgNode

from rsd2.io.detectron2_keys import locate
from rsd2.io.pretrained import hub_name, network_of

_WEIGHTS = "MODEL.BACKBONE.WEIGHTS"
_NETWORK = "MODEL.TIMM.NAME"


def match_backbone_to_weights(cfg: CfgNode, given: Collection[str]) -> None:
    """If the `given` keys name a timm network or weights on the hub, the keys that they leave out follow."""
    model = cfg.MODEL
    name = hub_name(model.BACKBONE.WEIGHTS)
    if not name:
        return
    builder = model.DEFORMABLE.BACKBONE if model.BACKBONE.NAME == "build_deformable_backbone" else model.BACKBONE.NAME
    is_other_network = network_of(name).removeprefix("tf_") != model.TIMM.NAME.removeprefix("tf_")
    if "timm" in builder and is_other_network and (_WEIGHTS in given) != (_NETWORK in given):
        name = name if _WEIGHTS in given else str(hub_name(f"timm/{model.TIMM.NAME}"))
        _suit(cfg, name, given, {_WEIGHTS: name, _NETWORK: network_of(name)})
    elif "resnet" in builder and _WEIGHTS in given:  # Detectron2's defaults are for Caffe's weights
        _suit(cfg, name, given, {"MODEL.RESNETS.STRIDE_IN_1X1": False})


def _suit(cfg: CfgNode, name: str, given: Collection[str], settings: dict[str, object]) -> None:
    """Apply the `settings`, and take pixels as the weights `name` were trained on them, but for the `given` keys."""
    import timm

    if not timm.is_model_pretrained(name.removeprefix("timm/")):
        return  # loading the weights will say what is wrong
    described = timm.get_pretrained_cfg(name.removeprefix("timm/"))
    if described and len(cfg.MODEL.PIXEL_MEAN) == len(described.mean):
        settings = settings | {
            "INPUT.FORMAT": "RGB",
            "MODEL.PIXEL_MEAN": [round(255 * value, 3) for value in described.mean],
            "MODEL.PIXEL_STD": [round(255 * value, 3) for value in described.std],
        }
    for key in settings.keys() - set(given):
        node, last = locate(cfg, key)
        node[last] = settings[key]
