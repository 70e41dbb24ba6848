import io
import tarfile
import zipfile

import pytest

from rsd2 import Rsd2Error
from rsd2.io import archives, limits
from rsd2.io.listing import list_folder
from tests.helpers import write_files


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(files, kind=tarfile.REGTYPE):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.type, entry.linkname = len(data), kind, "elsewhere"
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


def names(root, **options):
    return sorted(path.relative_to(root).as_posix() for path in list_folder(root, **options).files)


def test_files_within_archives_within_archives_have_paths(tmp_path):
    inner = tarred({"./b.txt": b"second"})
    write_files(tmp_path, {"a.zip": zipped({"é\\a.txt": b"first", "more/b.tgz": inner, "__MACOSX/._a.txt": b""})})
    assert names(tmp_path / "a.zip") == ["more/b.tgz/b.txt", "é/a.txt"]
    assert archives.local_file(tmp_path / "a.zip/more/b.tgz/b.txt").read_bytes() == b"second"
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]
    write_files(tmp_path, {"a.zip": zipped({"c.txt": b"changed"})})
    assert names(tmp_path / "a.zip") == ["c.txt"]


def test_a_folders_archives_are_read_unless_they_are_unpacked_there_or_hold_no_images(tmp_path):
    write_files(tmp_path, {"a.png": (9, 9), "broken.zip": b"PK", "notes.zip": zipped({"a.txt": b""})})
    image = (tmp_path / "a.png").read_bytes()
    write_files(tmp_path, {"same.zip": zipped({"a.png": image}), "new.zip": zipped({"b.png": image})})
    listing = list_folder(tmp_path)
    assert listing.images.paths == [tmp_path / "a.png", tmp_path / "new.zip/b.png"]
    assert [file.name for file, _ in listing.images.notes] == ["broken.zip"]
    assert "notes.zip/a.txt" in set(names(tmp_path, every_archive=True)) - set(names(tmp_path))


def test_a_damaged_archive_within_one_is_passed_over_with_a_word(tmp_path, caplog):
    write_files(tmp_path, {"a.zip": zipped({"a.txt": b"", "manual.zip": b"PK"})})
    assert names(tmp_path / "a.zip") == ["a.txt"] and "manual.zip: cannot be unpacked" in caplog.text


def nested(depth):
    return zipped({"a.zip": nested(depth - 1)}) if depth else b""


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.zip", zipped({"../escaped": b""}), "outside its folder"),
        ("a.zip", zipped({"x\\..\\..\\escaped": b""}), "outside its folder"),
        ("a.tgz", tarred({"/escaped": b""}), "outside its folder"),
        ("a.tgz", tarred({"x": b""}, tarfile.SYMTYPE), "link"),
        ("a.zip", zipped({"x": bytes(2**21)}), "over the limit of 1,048,576 bytes"),
        ("a.tgz", tarred({"x": bytes(2**21)}), "over the limit of 1,048,576 bytes"),
        ("a.zip", zipped({f"{n}.zip": zipped({"x": bytes(2**19)}) for n in range(3)}), "over the limit of 1,048,576"),
        ("a.zip", zipped({str(n): b"" for n in range(11)}), "limit of 10 files"),
        ("a.zip", nested(4), "deeper than the limit of 3"),
        ("a.zip", zipped({"x": b"x"}, zipfile.ZIP_BZIP2), "another method"),
        ("a.zip", zipped({"x": b"good"}, zipfile.ZIP_STORED).replace(b"good", b"evil"), "CRC"),
        ("a.tgz", tarred({"x": bytes(range(256)) * 99})[:200], "cannot be unpacked"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused_and_leaves_nothing(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.setattr(limits, "ARCHIVE_FREE_BYTES", 2**20)
    monkeypatch.setattr(limits, "ARCHIVE_FILES", 10)
    (scratch := tmp_path / "scratch").mkdir()
    folders = (scratch / str(number) for number in range(99))
    monkeypatch.setattr(archives, "new_scratch_folder", lambda: (folder := next(folders)).mkdir() or folder)
    with pytest.raises(Rsd2Error, match=f"{name}: .*{cause}"):
        list_folder(write_files(tmp_path, {name: content}) / name)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == [name]
