"""Keep a backbone and its pretrained weights in step, so that a user need name only one of them."""

from rsd2.config.overrides import Draft
from rsd2.io.pretrained import hub_name, network_of

_WEIGHTS = "MODEL.BACKBONE.WEIGHTS"
_NETWORK = "MODEL.TIMM.NAME"
_SKIPPED = "MODEL.TIMM.SKIP"  # these are blocks of the recipe's own network


def match_backbone_to_weights(draft: Draft) -> None:
    """If the user has named a timm network or weights on the hub, make the other keys follow."""
    model = draft.cfg.MODEL
    if draft.is_users(_NETWORK):
        draft.choose(_SKIPPED, [])
    name = hub_name(model.BACKBONE.WEIGHTS)
    if not name:
        return
    builder = model.DEFORMABLE.BACKBONE if model.BACKBONE.NAME == "build_deformable_backbone" else model.BACKBONE.NAME
    is_other_network = network_of(name).removeprefix("tf_") != model.TIMM.NAME.removeprefix("tf_")
    if "timm" in builder and is_other_network and draft.is_users(_WEIGHTS) != draft.is_users(_NETWORK):
        name = name if draft.is_users(_WEIGHTS) else str(hub_name(f"timm/{model.TIMM.NAME}"))
        _suit(draft, name, {_WEIGHTS: name, _NETWORK: network_of(name), _SKIPPED: []})
    elif "resnet" in builder and draft.is_users(_WEIGHTS):  # Detectron2's defaults are for Caffe's weights
        _suit(draft, name, {"MODEL.RESNETS.STRIDE_IN_1X1": False})


def _suit(draft: Draft, name: str, settings: dict[str, object]) -> None:
    """Apply the `settings`, and take pixels as the weights `name` were trained on them."""
    import timm

    if not timm.is_model_pretrained(name.removeprefix("timm/")):
        return  # loading the weights will say what is wrong
    described = timm.get_pretrained_cfg(name.removeprefix("timm/"))
    if described and len(draft.cfg.MODEL.PIXEL_MEAN) == len(described.mean):
        settings = settings | {
            "INPUT.FORMAT": "RGB",
            "MODEL.PIXEL_MEAN": [round(255 * value, 3) for value in described.mean],
            "MODEL.PIXEL_STD": [round(255 * value, 3) for value in described.std],
        }
    draft.choose_all(settings)
