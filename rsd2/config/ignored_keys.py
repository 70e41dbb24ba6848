"""Refuse a setting that the config's model would pass over."""

from collections.abc import Iterable

from detectron2.config import CfgNode

from rsd2.errors import Rsd2Error

_SWITCHES = "MASK_ON", "KEYPOINT_ON", "LOAD_PROPOSALS"  # of MODEL. Only Detectron2's two-stage models read them
_TWO_STAGE = "RPN", "PROPOSAL_GENERATOR", "ANCHOR_GENERATOR", "ROI_BOX_HEAD", "ROI_MASK_HEAD", "ROI_KEYPOINT_HEAD"
_ARCHITECTURES = "FUSION", "SSD", "RECNN", "S2NET"  # not SR, since `--super-resolve` can give any detector a generator
_DEFORMABLE = "DEFORMABLE", "TCB"


def refuse_ignored_switches(cfg: CfgNode) -> None:
    """Raise if `cfg` turns on masks, keypoints or given proposals, and its model has none."""
    refuse_ignored_keys(cfg, [f"MODEL.{name}" for name in _SWITCHES if cfg.MODEL[name]])


def refuse_ignored_keys(cfg: CfgNode, keys: Iterable[str]) -> None:
    """Raise if one of rsd2's own models would not read one of the dotted `keys`. Any other model may read them all."""
    from rsd2.modeling.contract import contract_of  # at the top, its import would not be quiet

    contract = contract_of(cfg)
    if contract.sections is None:
        return
    unread = {*_ARCHITECTURES} - {*contract.sections}
    unread |= set() if contract.two_stage else {*_SWITCHES, *_TWO_STAGE}
    unread |= set() if cfg.MODEL.BACKBONE.NAME == "build_deformable_backbone" else {*_DEFORMABLE}
    for key in keys:
        if key.startswith("MODEL.") and key.split(".")[1] in unread:
            hint = ". For masks, give `rsd2 train` the option --geometry outline" if "MASK" in key else ""
            raise Rsd2Error(f"this {cfg.MODEL.META_ARCHITECTURE} does not read {key}, so leave it out{hint}")
