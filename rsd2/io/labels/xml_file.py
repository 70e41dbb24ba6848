"""XML label files, with errors that name the line."""

import re
from collections.abc import Sequence
from itertools import accumulate, chain
from operator import attrgetter
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.labels.text import TOO_DEEP, TextReader, to_number, to_numbers

_ROOT = re.compile(r"<(?:[\w.-]+:)?(\w[\w.-]*)")
_NO_MARKUP = re.compile(r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)", re.DOTALL)


def root_tag(head: str) -> str:
    """The first tag in the start of a file, in lower case."""
    match = _ROOT.search(_NO_MARKUP.sub("", head))
    return match[1].lower() if match else ""


def text_of(element: Element, tag: str) -> str:
    """The text of a child, stripped. Empty if there is no such child."""
    return element.findtext(tag, "").strip()


class XmlFile:
    """A parsed file. Tags are in lower case, with no namespace."""

    def __init__(self, reader: TextReader, path: Path, without: re.Pattern[str] | None = None) -> None:
        """`without` matches whole elements within a line, which are not worth parsing."""
        self.path = path
        self._text = without.sub("", reader.text(path)) if without else reader.text(path)
        self._lines: dict[str, dict[Element, int]] = {}
        if "<!ENTITY" in self._text:
            raise FileError(path, "declares XML entities, which are never expanded")
        content = self._text.lstrip()  # XML allows nothing before its declaration
        try:
            self.root = fromstring(content)
        except ParseError as error:
            cause = str(error).rpartition(": line")[0]
            skipped = self._text.count("\n", 0, len(self._text) - len(content))
            raise FileError(path, f"broken XML: {cause}", error.position[0] + skipped) from error
        self._check_depth()
        plain = {tag: tag.rpartition("}")[2].lower() for tag in set(map(attrgetter("tag"), self.root.iter()))}
        self._spelling = {new: old for old, new in plain.items()}
        if any(old != new for old, new in plain.items()):
            for element in self.root.iter():
                element.tag = plain[element.tag]

    def line(self, element: Element) -> int:
        """Where an element starts. It is looked up in the text, since a parser that counts lines is far slower."""
        if element.tag not in self._lines:
            self._lines[element.tag] = self._lines_of(element.tag)
        return self._lines[element.tag].get(element, 0)

    def error(self, element: Element, cause: str) -> FileError:
        """An error at an element's line."""
        return FileError(self.path, cause, self.line(element))

    def numbers(self, element: Element, tags: Sequence[str]) -> list[float]:
        """The numbers in some children, all of which must be there."""
        try:
            return list(map(float, map(element.findtext, tags)))  # type: ignore[arg-type]
        except (TypeError, ValueError):  # a child is missing, or needs a closer look
            return [self._number(element, tag) for tag in tags]

    def attributes(self, element: Element, names: Sequence[str]) -> list[float]:
        """The numbers in some attributes, all of which must be there."""
        try:
            return to_numbers([element.attrib[name] for name in names], self.path, self.line(element))
        except KeyError as error:
            raise self.error(element, f"<{element.tag}> has no {error}") from error

    def size(self, width: str, height: str) -> tuple[float, float]:
        """The image's size at two paths from the root, or 0 where it is not stated."""
        return to_number(text_of(self.root, width)) or 0, to_number(text_of(self.root, height)) or 0

    def _number(self, element: Element, tag: str) -> float:
        child = element.find(tag)
        if child is None:
            raise self.error(element, f"<{element.tag}> has no <{tag}>")
        return to_numbers([(child.text or "").strip()], self.path, self.line(child))[0]

    def _lines_of(self, tag: str) -> dict[Element, int]:
        elements = list(self.root.iter(tag))
        # A search for the tag as it is spelled is quick. It miscounts where there are comments or namespaces.
        pieces = re.split(rf"<{re.escape(self._spelling[tag])}(?=[\s/>])", self._text)
        if len(pieces) != len(elements) + 1:
            text = _NO_MARKUP.sub(lambda match: "\n" * match[0].count("\n"), self._text)
            pieces = re.split(rf"<(?:[\w.-]+:)?{re.escape(tag)}(?=[\s/>])", text, flags=re.IGNORECASE)
        breaks = accumulate(piece.count("\n") for piece in pieces)
        return {element: count + 1 for element, count in zip(elements, breaks, strict=False)}

    def _check_depth(self) -> None:
        parents = [self.root]
        for _ in range(limits.NESTING - 1):
            parents = list(filter(len, chain.from_iterable(parent[:] for parent in parents)))
            if not parents:
                return
        raise FileError(self.path, TOO_DEEP)
