"""Labels as files, for `rsd2 convert`. Each writer returns what its format could not hold."""

from rsd2.io.writers.labels.record import Labels
from rsd2.io.writers.labels.target import Target

__all__ = ["Labels", "Target"]
