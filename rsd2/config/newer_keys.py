"""Handle the keys that a config may have from a later Detectron2 than the installed one."""

from detectron2.config import CfgNode, get_cfg

from rsd2.config.detectron2_keys import LATER_KEYS
from rsd2.config.dotted import locate, remove
from rsd2.errors import Rsd2Error

# Only these two change what rsd2 does. Its own sampler and solver work alike under every Detectron2.
_SIGMOID_SCORES = "MODEL.ROI_BOX_HEAD.USE_SIGMOID_CE"
_FEDERATED_LOSS = "MODEL.ROI_BOX_HEAD.USE_FED_LOSS"


def add_lacking_keys(cfg: CfgNode) -> None:
    """Add them with their defaults, so that a file which has them can be merged."""
    for key, default in LATER_KEYS.items():
        node, name = locate(cfg, key)
        node.setdefault(name, default)


def lacking_keys(cfg: CfgNode) -> list[str]:
    """Return those that `cfg` has."""
    installed = get_cfg()
    return [key for key in LATER_KEYS if _has(cfg, key) and not _has(installed, key)]


def drop_idle_keys(cfg: CfgNode) -> None:
    """Remove those that have their defaults. The others stay, for when the model goes back to a later Detectron2."""
    for key in lacking_keys(cfg):
        node, name = locate(cfg, key)
        if node[name] == LATER_KEYS[key]:
            remove(cfg, key)


def check_lacking_keys(cfg: CfgNode, *, training: bool) -> None:
    """Refuse a setting that would change the result, but that the installed Detectron2 would pass over."""
    has_box_head = bool(cfg.MODEL.ROI_BOX_HEAD.NAME) or cfg.MODEL.ROI_HEADS.NAME == "Res5ROIHeads"
    if not (has_box_head and _is_two_stage(cfg)):
        return
    for key in lacking_keys(cfg):
        node, name = locate(cfg, key)
        if node[name] and (key == _SIGMOID_SCORES or (training and key == _FEDERATED_LOSS)):
            raise Rsd2Error(
                f"{key} is True, but this Detectron2 lacks that key, and would give another result. "
                "Use upstream's main branch, or the Detectron2 of `rsd2 install-detectron2`"
            )


def _is_two_stage(cfg: CfgNode) -> bool:
    from rsd2.modeling.contract import contract_of  # not at the top, where its import would not be quiet

    return contract_of(cfg).two_stage


def _has(cfg: CfgNode, key: str) -> bool:
    node, name = locate(cfg, key)
    return name in node
