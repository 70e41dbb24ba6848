"""Labels and imagery, read as users have them. Importing this package needs neither torch nor Detectron2."""

from rsd2.data.catalog import register_folder

__all__ = ["register_folder"]
