"""What a user can say about how a folder is read."""

from dataclasses import dataclass

from rsd2.errors import Rsd2Error, require_choice


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about a folder's labels."""

    format: str | None = None  # None: detect it
    encoding: str | None = None  # of label files that are not Unicode
    label_field: str | None = None  # the column or attribute with the class, in tables and GIS files
    area: str | None = None  # FILE or FILE:LAYER, of the polygons within which all is labelled
    split: str = "ground"  # how val is held out, as DATASETS.FOLDER.SPLIT explains
    parts: tuple[str, ...] = ()  # the only subfolders to read. Empty: all
    literal: bool = False  # whether `Car` and `car` are two classes, and a study area beside the labels is not used
    labels: str | None = None  # a label file that lies apart from the images

    def __post_init__(self) -> None:
        require_choice("DATASETS.FOLDER.SPLIT", self.split, ("ground", "images", "names", "names or blocks"))
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError) as error:
            raise Rsd2Error(f"{self.encoding!r} is not a known text encoding; try cp1252, cp1251 or gbk") from error

    @property
    def splits_by_ground(self) -> bool:
        """Whether images that share ground stay on one side of the split."""
        return self.split in ("ground", "images")

    @property
    def cuts_scenes(self) -> bool:
        """Whether one large scene is split into blocks."""
        return self.split in ("ground", "names or blocks")
