"""A search of the training images for false positives, which takes no gradient and so covers much ground."""

import copy

import torch
from detectron2.utils import comm
from torch import nn

from rsd2.data.sampling.crops import CropSampler
from rsd2.data.sampling.windows import WindowReader
from rsd2.engine.stages import hold_norms
from rsd2.modeling.contract import false_positives

_WIDER = 4  # times a training crop is a scouted one
_LESSONS = 6  # a scouted crop is due for so many training crops at scouted places


class Scout:
    """Crops seldom leave the objects, so even a long run never sees most ground closely, nor what fools it there.

    The scout shows the model large crops from anywhere, and notes the worst false positive of each.
    """

    def __init__(self, samples: CropSampler, batch_size: int) -> None:
        self.found = samples.places.scouted_places
        self.period = max(1, round(_LESSONS * comm.get_world_size() / (self.found.final_share * batch_size)))
        self.samples = copy.copy(samples)
        self.samples.size = _WIDER * samples.size
        self.samples.seed += 1
        self.samples.reader = WindowReader(samples.reader.settings)  # a loader's workers must inherit no scratch file
        self.samples.places = copy.copy(samples.places)
        self.samples.places.is_scouting = True

    @torch.no_grad()
    def look(self, model: nn.Module, step: int) -> None:
        """Scout one crop, if one is due at this step. The model stays as it was."""
        if step % self.period:
            return
        batch = [self.samples[step * comm.get_world_size() + comm.get_rank()]]
        modes = [module.training for module in model.modules()]
        hold_norms(model)
        model(batch)
        for module, mode in zip(model.modules(), modes, strict=True):
            module.training = mode
        self.found.add(batch, false_positives(model))
