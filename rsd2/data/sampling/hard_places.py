"""The places where a model in training has lately seen objects that are not there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

_REMEMBERED = 512


class HardPlaces:
    """Most background is easy. A model learns more from crops of what has fooled it."""

    def __init__(self, final_share: float) -> None:
        """Their share of the crops grows from 0 to `final_share`, since at first all background is hard."""
        self.final_share = final_share
        # Tensors, so that a loader's workers can share them. A row is an image's number, a level, x and y.
        self._places = torch.zeros(_REMEMBERED, 4, dtype=torch.float64)
        self._count = torch.zeros((), dtype=torch.int64)
        self._share = torch.zeros((), dtype=torch.float64)

    def set_progress(self, progress: float) -> None:
        """Say how much of the run is done, from 0 to 1."""
        self._share.fill_(self.final_share * progress)

    def is_due(self) -> bool:
        """Tell whether the next crop should be of one, by NumPy's global generator."""
        return bool(self.final_share and self._count) and np.random.rand() < float(self._share)

    def add(self, batch: Sequence[dict[str, Any]], alarms: Sequence[tuple[int, int, float, float]]) -> None:
        """Remember each crop's number, level, x and y, in place of the oldest. A crop's "origin" says where it lies."""
        for crop, level, x, y in alarms:
            number, to_image = batch[crop]["origin"]
            self._places[self._count % _REMEMBERED] = torch.tensor([number, level, *to_image @ (x, y, 1)])
            self._count += 1

    def draw(self) -> tuple[int, int, np.ndarray]:
        """An image's number, a level and an x, y, by NumPy's global generator."""
        number, level, *place = self._places[np.random.randint(min(int(self._count), _REMEMBERED))].tolist()
        return int(number), int(level), np.array(place)

    def share_memory(self) -> None:
        """Let processes that start from now on see what is added later."""
        for tensor in (self._places, self._count, self._share):
            tensor.share_memory_()

    def state_dict(self) -> dict[str, torch.Tensor]:
        """What a resumed run needs."""
        return {"places": self._places.clone(), "count": self._count.clone()}

    def load_state_dict(self, state: dict[str, torch.Tensor], images: int) -> None:
        """Take up a `state_dict`, unless the data set has shrunk to fewer `images` than it refers to."""
        if state["places"][:, 0].max() < images:
            self._places.copy_(state["places"])
            self._count.copy_(state["count"])
