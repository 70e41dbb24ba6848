"""Index the files and the images of a data folder, so that a format's reader can look them up."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.folder import ImageIndex, fold
from rsd2.io.labels.data_yaml import YAML_SUFFIXES, DataYaml
from rsd2.io.labels.options import ReadOptions
from rsd2.io.labels.previews import masks_among, previews_among
from rsd2.io.labels.text import TextReader
from rsd2.io.listing import list_folder, working_folder_around
from rsd2.io.provenance import CONVERTED_LABELS
from rsd2.io.rasters.header import Header, read_header
from rsd2.structures.labels import Problem

NAME_FILES = ("classes.txt", "labels.txt", "_darknet.labels", "_classes.txt")


# Label Studio puts a hash before the name of an upload. A date or a padded count is no hash.
_UPLOAD = re.compile(r"(?!(?:19|20)\d\d[01]\d[0-3]\d|000\d{5})[0-9a-f]{8}(?:-|__)(.+)")


class DataFolder:
    """A folder's files and images. It holds no labels, and every format's pass over it shares it."""

    def __init__(
        self,
        root: Path,
        options: ReadOptions,
        named_file: Path | None = None,
        *,
        every_archive: bool = False,
        with_converted: bool = False,
        description: DataYaml | None = None,
    ) -> None:
        """`named_file` is the one label file that the user named. Only so is an output of rsd2's read as labels.

        `with_converted` also takes the labels that `rsd2 convert` wrote. A `description` limits what is read.
        """
        self.root = root
        self.options = options
        self.named_file = named_file
        self.listing = list_folder(root, every_archive=every_archive, own_folders=working_folder_around(root))
        self.with_converted = with_converted
        outputs = self.listing.own_outputs
        self.passed_over = {
            path: kind for path, kind in outputs.items() if not (with_converted and kind == CONVERTED_LABELS)
        }
        self.files = self._in_parts(self.listing.files + [path for path in outputs if path not in self.passed_over])
        self.description = description
        self._described = description.folders(TextReader(options.encoding)) if description else set()
        if description:
            self.files = self._as_described(description)
        if named_file and named_file not in self.files:
            self.files.append(named_file)
        self.claimed: set[Path] = set()  # the files of formats that were found earlier
        self._headers: dict[Path, Header | FileError] = {}
        self.problems: list[Problem] = []
        self.text = TextReader(options.encoding)

        # COWC's *.check.jpg are copies with the boxes drawn on.
        pictures = [path for path in self.listing.images.paths if not path.stem.lower().endswith(".check")]
        pictures = [path for path in self._in_parts(pictures) if self._is_described(path)]
        self.masks = masks_among(pictures, root, self._in_parts(self.listing.images.spares))
        previews = dict.fromkeys(previews_among(pictures, root))
        self.index = ImageIndex((path for path in pictures if path not in previews), self.listing.images.spares)
        for folder in dict.fromkeys(path.parent for path in previews):
            self.problems.append(
                Problem("masks or previews", "its pictures are named after other images, and are left out", folder)
            )
        for file, note in self.listing.images.notes:
            self.problems.append(Problem("imagery", note, file))
        for error in self.listing.images.refused:
            self.problems.append(Problem("unreadable image", f"{error.args[1]}; it is left out", Path(error.args[0])))

    def _in_parts(self, paths: list[Path]) -> list[Path]:
        parts = [self.root / part for part in self.options.parts]
        return [path for path in paths if any(map(path.is_relative_to, parts))] if parts else paths

    def _is_described(self, path: Path) -> bool:
        return not self._described or not self._described.isdisjoint(path.parents)

    def _as_described(self, description: DataYaml) -> list[Path]:
        """The files, less the class names and the text labels of other data sets."""
        texts = {path for path in self.files if path.suffix.lower() == ".txt"}
        lists = {entry for entries in description.entries.values() for entry in entries}
        others = {path for path in texts - lists if not self._is_described(path)}
        others = others if texts - lists - others else set()  # its labels are not where Ultralytics has them
        return [description.path] + [
            path
            for path in self.files
            if path not in others
            and path.suffix.lower() not in (*YAML_SUFFIXES, ".names")
            and fold(path.name) not in NAME_FILES
        ]

    def leave_out(self, images: Iterable[Path]) -> None:
        """Go on as if some images were not there."""
        unwanted = set(images)
        self.index = ImageIndex((path for path in self.index.paths if path not in unwanted), self.listing.images.spares)

    def with_suffix(self, *suffixes: str) -> list[Path]:
        """The files with one of the suffixes, which are in lower case."""
        return [path for path in self.files if path.name.lower().endswith(suffixes)]

    def starting_with(self, fits: Callable[[str], object], *suffixes: str, size: int = 16384) -> list[Path]:
        """The files with one of the suffixes whose first `size` bytes fit, unless another format has them."""
        files = [path for path in self.with_suffix(*suffixes) if path not in self.claimed]
        return [path for path in files if fits(self.text.head(path, size))]

    def among_namesakes(self, found: list[Path], suffix: str) -> list[Path]:
        """`found`, and what lies beside them under an image's name, so that a damaged file is an error."""
        known = set(found)
        folders = {path.parent for path in found}
        files = self.with_suffix(suffix) if found else []
        return [path for path in files if path in known or (path.parent in folders and self.index.named(path.stem))]

    def images_named(self, reference: str) -> list[Path]:
        """Every image that `reference` could mean."""
        return self.index.named(self._respelled(reference))

    def find_path(self, reference: str, source: Path) -> Path | None:
        """The file of the image that `source` calls `reference`."""
        return self.index.find(reference, source) or self.index.find(self._respelled(reference), source)

    def _respelled(self, reference: str) -> str:
        """If no image has the name: the one before a spreadsheet changed its spaces, or Label Studio uploaded it."""
        plain = reference.replace("\N{NO-BREAK SPACE}", " ")
        match = _UPLOAD.fullmatch(re.split(r"[\\/]", plain)[-1])
        if (plain == reference and not match) or self.index.named(reference):
            return reference
        if not match:
            return plain
        return match[1] if self.index.named(match[1]) else self._upload_names.get(fold(match[1]), reference)

    @functools.cached_property
    def _upload_names(self) -> dict[str, str]:
        originals = defaultdict(set)
        for name in (name for path in self.index.paths for name in (path.name, path.stem)):
            originals[re.sub(r"[^-\w.]", "", fold(name).replace(" ", "_"))].add(name)
        return {changed: names.pop() for changed, names in originals.items() if len(names) == 1}

    def header(self, path: Path) -> Header | FileError:
        """Return what an image's file says of it, or why it cannot be read."""
        if path not in self._headers:
            try:
                self._headers[path] = read_header(path)
            except FileError as error:
                self._headers[path] = error
        return self._headers[path]
