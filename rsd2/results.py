"""Define what a training returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    """What `train` made."""

    model: Path  # model_final.pth
    scores: dict[str, Any] = field(repr=False)  # on the validation split, as `evaluate` gives them. Empty with none
    report: Path  # report.html
    # For a survey: the scores of its earlier model on the same plots, and whether this one has taken its place.
    old_scores: dict[str, Any] = field(default_factory=dict, repr=False)
    adopted: bool = False

    @classmethod
    def of(cls, folder: Path, scores: dict[str, Any]) -> "Run":
        """Describe the run in a folder."""
        return cls(folder / "model_final.pth", scores, folder / "report.html")
