"""The one rule for outputs: rsd2 replaces only what it wrote, and what nobody has changed since."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from rsd2.errors import FileError, naming_errors
from rsd2.io.files import atomic_path, content_digest, remove_partial_files, short_name
from rsd2.io.folder import walk
from rsd2.io.provenance import LOG, MARK, RECORDS, Groups, Record, read_record, record_path, write_record

NOT_OWN = "was not written by this rsd2 command, or has been changed since"


@dataclass(frozen=True)
class OutputFile:
    """A file that a command is about to write."""

    path: Path
    kind: str = MARK
    overwrite: bool = False

    @property
    def is_own(self) -> bool:
        """Whether it is there, just as rsd2 wrote it. A log is only ever added to, so its content does not matter."""
        record = read_record(self.path)
        if not (record and record.kind == self.kind and self.path.is_file()):
            return False
        return self.kind == LOG or record.matches(content_digest(self.path))

    def check(self) -> None:
        """Raise if writing it would lose something of the user's."""
        if self.path.is_dir():
            raise FileError(self.path, "is a folder, but this output is a file; choose another name")
        if not self.overwrite and self.path.exists() and self.path.stat().st_size and not self.is_own:
            raise FileError(self.path, f"{NOT_OWN}. Move it away, choose another name, or add --overwrite")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Around all the work for it: check it, and keep other runs out."""
        self.check()
        with locked(self.path):
            yield

    @contextmanager
    def writing(self, images: Groups = ()) -> Iterator[Path]:
        """Yield a scratch path that then takes its place. A failure or a kill leaves the old file or the new one."""
        with atomic_path(self.path) as scratch:
            yield scratch
            self.check()  # again, since the work may have taken hours
            earlier = read_record(self.path)
            last = earlier.digests.get("", ())[-1:] if earlier and earlier.kind == self.kind else ()
            write_record(self.path, Record(self.kind, {"": [*last, content_digest(scratch)]}, images))

    def write_text(self, text: str) -> None:
        """Write UTF-8, with the line ends as they are."""
        with self.writing() as scratch:
            scratch.write_text(text, encoding="utf-8", newline="")

    def adopt(self, command: str = "") -> None:
        """Record the file, as it is now, as rsd2's."""
        digests = {} if self.kind == LOG else {"": [content_digest(self.path)]}
        write_record(self.path, Record(self.kind, digests, command=command))

    def remove(self) -> None:
        """Delete it with its record, unless it is the user's."""
        if self.is_own:
            self.path.unlink()
            record_path(self.path).unlink(missing_ok=True)


@dataclass(frozen=True)
class OutputFolder:
    """A folder that a command fills as a whole. Even with `overwrite`, what others have added to it stays."""

    path: Path
    kind: str
    overwrite: bool = False

    def check(self) -> None:
        """Raise unless it holds only what rsd2 wrote there."""
        if self.path.exists() and not self.path.is_dir():
            raise FileError(self.path, "is a file, but this output is a folder; choose another name")
        record = self._record()
        for name, file in {} if self.overwrite else _files_in(self.path).items():
            if name not in record.digests or not record.matches(content_digest(file), name):
                raise FileError(self.path, f"holds {name}, which {NOT_OWN}. Choose a new folder, or add --overwrite")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Around all the work for it: check it, and keep other runs out."""
        self.check()
        with locked(self.path, is_folder=True):
            yield

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty folder, whose files then take the place of those that rsd2 wrote before."""
        (self.path / RECORDS).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.path / RECORDS) as scratch:
            with naming_errors(self.path):
                yield Path(scratch)
            self.check()
            earlier = self._record().digests
            files = _files_in(Path(scratch))
            digests = {name: [content_digest(file)] for name, file in files.items()}
            both = {name: [*earlier.get(name, ()), *digests.get(name, ())] for name in {*earlier, *digests}}
            write_record(self.path, Record(self.kind, both), is_folder=True)
            for name, file in _files_in(self.path).items():
                if name in earlier and name not in files:
                    file.unlink()
            for name, file in files.items():
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                file.replace(self.path / name)
            write_record(self.path, Record(self.kind, digests), is_folder=True)

    def _record(self) -> Record:
        record = read_record(self.path, is_folder=True)
        return record if record and record.kind == self.kind else Record(self.kind)


@contextmanager
def locked(path: Path, part: str = "", *, is_folder: bool = False, seconds: float = 0) -> Iterator[None]:
    """Keep other processes and threads out of an output, or a `part` of it. A kill ends the lock too.

    Args:
        seconds: how long to wait for another run before it is an error.
    """
    record = record_path(path, is_folder=is_folder)
    file = record.with_name(short_name(f"{record.stem}.{part.encode(errors='replace').hex()}") + ".lock")
    made = [folder for folder in file.parents if not folder.exists()]
    with naming_errors(path):
        file.parent.parent.mkdir(parents=True, exist_ok=True)
        file.parent.mkdir(exist_ok=True)
    lock = filelock.FileLock(os.path.realpath(file), is_singleton=True)  # so that its own thread can take it again
    try:
        try:
            with naming_errors(path):
                lock.acquire(seconds)
        except filelock.Timeout:
            raise FileError(path, "is in use by another rsd2 run. Wait for that, or choose another name") from None
        try:
            if not is_folder and not part:
                remove_partial_files(path.parent, path)
            yield
        finally:
            if lock.lock_counter == 1:
                with suppress(OSError):  # on Windows, releasing it deletes it
                    file.unlink()
            lock.release()
    finally:
        for folder in made:  # if the run wrote nothing
            with suppress(OSError):
                folder.rmdir()


def _files_in(folder: Path) -> dict[str, Path]:
    return {file.relative_to(folder).as_posix(): file for file in walk(folder)} if folder.is_dir() else {}
