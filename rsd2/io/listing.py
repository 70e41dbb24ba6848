"""What a folder or an archive holds, as the user means it: no results of rsd2's, and each image once."""

from pathlib import Path
from typing import NamedTuple

from rsd2.errors import FileError
from rsd2.io.archives import is_archive, list_members, local_file, unpacked
from rsd2.io.folder import is_image, walk
from rsd2.io.provenance import CONVERTED, outputs_among
from rsd2.io.rasters.discovery import Images, find_images


class Listing(NamedTuple):
    """Paths all start with the folder's, and may lead into archives: `archives.local_file` gives their bytes."""

    files: list[Path]
    images: Images
    own_outputs: dict[Path, str]  # passed over, with their kinds


def is_folder(path: Path) -> bool:
    """Tell whether `path` is a folder, an archive, or a folder within one."""
    return is_archive(path) or local_file(path).is_dir()


def list_folder(root: Path, *, every_archive: bool = False, own_folders: tuple[Path, ...] = ()) -> Listing:
    """The files below `root`, with those in its archives of images.

    Args:
        every_archive: also look into archives that hold no images.
        own_folders: where else the user's data lies, for a VRT to draw on.
    """
    notes: list[tuple[Path, str]] = []
    if is_archive(root) or local_file(root) != root:
        files = _walk_archive(root)
    else:
        files, notes = _with_archives(list(walk(root)), every_archive)
    own_outputs = outputs_among(files, root)
    # `rsd2 convert` copies the images into its folders. If there are no others, those folders are the data.
    copies = [path for path, kind in own_outputs.items() if kind in CONVERTED and is_image(path)]
    if copies and not any(is_image(path) for path in files if path not in own_outputs):
        own_outputs = {path: kind for path, kind in own_outputs.items() if kind not in CONVERTED}
    files = [path for path in files if path not in own_outputs]
    images = find_images(files, (root, *own_folders))
    images.notes.extend(notes)
    return Listing(files, images, own_outputs)


def working_folder_around(root: Path) -> tuple[Path, ...]:
    """The working folder, if it is a project that holds `root`, and not the user's whole home or more."""
    here = Path.cwd()
    is_project = root.resolve().is_relative_to(here) and not Path.home().resolve().is_relative_to(here)
    return (here,) if is_project else ()


def _walk_archive(root: Path) -> list[Path]:
    folder = unpacked(root) if is_archive(root) else local_file(root)
    return [root / file.relative_to(folder) for file in walk(folder)]


def _with_archives(files: list[Path], every_archive: bool) -> tuple[list[Path], list[tuple[Path, str]]]:
    archives = list(filter(is_archive, files))
    if not archives:
        return files, []
    loose = {(path.name, path.stat().st_size) for path in files if is_image(path) and path.exists()}
    notes = []
    for archive in archives:
        try:
            members = [(name.name, size) for name, size in list_members(archive) if not name.name.startswith(".")]
            images = {member for member in members if is_image(Path(member[0]))}
            if images and images <= loose:  # it has been unpacked here
                continue
            if images or every_archive or not loose:
                files += _walk_archive(archive)
        except FileError as error:
            if not loose and len(archives) == 1:  # it is all that the user can have meant
                raise
            notes.append((archive, f"passed over: {error.args[1]}"))
    return files, notes
