"""Pictures that tools export beside the images: masks, and copies with the labels drawn on."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from rsd2.io.folder import ImageIndex, fold
from rsd2.io.labels.painted import looks_painted

_WORDS = r"masks?|previews?|visuali[sz]ations?|visuali[sz]ed|vi[sz]|overlays?|thumbnails?"
_FOLDER = re.compile(
    rf"(.*[\W_])?({_WORDS})|.*visuali[sz]ation|segmentation(s|class|object)(png|raw|aug)?|landmask|jpegimages_\w+_gt"
)
_SUFFIX = re.compile(rf"(.+)[._-]({_WORDS}|annotated|labels?|gt|seg|instance_color_rgb|instance_id_rgb)")

_MASK_WORDS = r"masks?|labels?|gt|groundtruths?|truth|seg|segmentations?|segmentation(?:class|object)|ann|annotations?"
_MASK_WORD = re.compile(rf"(?<![a-z])(?:{_MASK_WORDS}|instances?)(?![a-z])")
_IMAGE_WORD = re.compile(r"(?<![a-z])(?:images?|img|sat|rgb)(?![a-z])")
_PREVIEW_WORD = re.compile(r"(?<![a-z])(?:previews?|vi[sz]|overlays?|thumbnails?)(?![a-z])|visuali[sz]")


def masks_among(images: Sequence[Path], root: Path, spares: Sequence[Path] = ()) -> dict[Path, list[Path]]:
    """Return the pictures that are named as another's mask, each with the images that it could be of.

    A mask has a word such as `mask` or `label` in its name or its folder's. Otherwise it is named as its image.
    `spares` are no images, but may be masks: one of signed values passes for an elevation model.
    """
    words = {path: fold("/".join(path.with_suffix("").parts[len(root.parts) :])) for path in (*images, *spares)}
    marks = {path: len(_MASK_WORD.findall(text)) for path, text in words.items()}
    if not any(marks.values()):
        return {}
    namesakes = defaultdict(list)
    for path in (path for path in (*images, *filter(marks.get, spares)) if not _PREVIEW_WORD.search(words[path])):
        namesakes[" ".join(re.findall(r"[^\W_]+", _IMAGE_WORD.sub(" ", _MASK_WORD.sub(" ", fold(path.stem)))))].append(
            path
        )
    masks: dict[Path, list[Path]] = {}
    for paths in namesakes.values():
        fewest = min(marks[path] for path in paths)  # the whole set may lie in a folder such as `roof_segmentation`
        originals = [path for path in paths if marks[path] == fewest]
        masks |= {path: originals for path in paths if marks[path] > fewest}
    # A name can mislead, as `ann_arbor/1.tif` does, so each folder's first also has to look the part.
    firsts = {path.parent: path for path in reversed(masks)}
    painted = {folder for folder, first in firsts.items() if looks_painted(first)}
    return {path: originals for path, originals in masks.items() if path.parent in painted}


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
