"""Pictures that tools export beside the images: masks, and copies with the labels drawn on."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

from rsd2.io.folder import ImageIndex, fold

_WORDS = r"masks?|previews?|visuali[sz]ations?|visuali[sz]ed|vi[sz]|overlays?|thumbnails?"
_FOLDER = re.compile(
    rf"(.*[\W_])?({_WORDS})|.*visuali[sz]ation|segmentation(s|class|object)(png|raw|aug)?|landmask|jpegimages_\w+_gt"
)
_SUFFIX = re.compile(rf"(.+)[._-]({_WORDS}|annotated|labels?|gt|seg|instance_color_rgb|instance_id_rgb)")


def previews_among(images: Sequence[Path], root: Path) -> list[Path]:
    """Those in a folder such as `SegmentationClass` that have the name of an image elsewhere."""

    @functools.cache
    def holds_previews(folder: Path) -> bool:
        return any(_FOLDER.fullmatch(fold(part)) for part in folder.parts[len(root.parts) :])

    suspects = [path for path in images if holds_previews(path.parent)]
    others = {fold(path.stem) for path in images if not holds_previews(path.parent)} if suspects else set()
    # A folder is judged as a whole, since `masks` may also be a class with its own images.
    originals = {path.parent for path in suspects if fold(path.stem) not in others}
    return [path for path in suspects if path.parent not in originals]


def is_named_as_preview(path: Path, index: ImageIndex) -> bool:
    """Tell whether it is called like `a_mask.png`, and there is an image `a`."""
    match = _SUFFIX.fullmatch(fold(path.stem))
    return bool(match and index.named(match[1]))
