"""Find the worst false positives of a training batch, so that the sampler can show their places again."""

from typing import Any

import torch

from rsd2.modeling.contract import FalsePositive
from rsd2.modeling.detector.heads.upright import UprightHead
from rsd2.modeling.detector.network import Outputs
from rsd2.modeling.detector.targets import labelled_cells, labelled_share, touched_cells

# A cell with no object is a false positive from these probabilities.
_LEAST_OBJECTNESS = 0.3
_LEAST_CLOSER = 0.1


@torch.no_grad()
def worst_false_positives(outputs: Outputs, inputs: list[dict[str, Any]], head: UprightHead) -> list[FalsePositive]:
    """In each crop, find the cell away from all labels that looks most like an object, from near and from afar."""
    objectness = outputs.in_cells(outputs.predictions.objectness).amax(dim=3)
    shares = labelled_share(outputs.in_cells(outputs.predictions.classes), inputs).mean(dim=3)
    stride = outputs.stride
    shares *= labelled_cells(shares, inputs, stride)
    worst = []
    for crop, item in enumerate(inputs):
        if "level" not in item:
            continue
        boxes = torch.cat([head.bounds(item["instances"].gt_boxes.tensor), item["ignore_boxes"].tensor])
        is_labelled = touched_cells(objectness[crop], boxes / stride + torch.tensor([-1, -1, 1, 1]))
        maps = [(item["level"], objectness[crop], _LEAST_OBJECTNESS)]
        if item["level"] == 1:
            maps.append((0, outputs.closer[crop, 0], _LEAST_CLOSER))
        for level, logits, least in maps:
            probability, cell = (logits.sigmoid() * shares[crop]).masked_fill(is_labelled, 0).flatten().max(dim=0)
            if probability >= least:
                row, column = divmod(int(cell), logits.shape[1])
                worst.append(FalsePositive(crop, level, (column + 0.5) * stride, (row + 0.5) * stride))
    return worst
