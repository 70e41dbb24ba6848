"""XML label files, with errors that name the line."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from rsd2.errors import FileError
from rsd2.io import limits
from rsd2.io.labels.text import TOO_DEEP, TextReader, to_number, to_numbers

_ROOT = re.compile(r"<(?:[\w.-]+:)?(\w[\w.-]*)")
_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)


def root_tag(head: str) -> str:
    """The first tag in the start of a file, in lower case."""
    match = _ROOT.search(_COMMENT.sub("", head))
    return match[1].lower() if match else ""


def text_of(element: Element, tag: str) -> str:
    """The text of a child, stripped. Empty if there is no such child."""
    return element.findtext(tag, "").strip()


class XmlFile:
    """A parsed file. Tags are in lower case, with no namespace."""

    def __init__(self, reader: TextReader, path: Path) -> None:
        self.path = path
        self._text = reader.text(path)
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
        tags = {element.tag for element in self.root.iter()}
        plain = {tag: tag.rpartition("}")[2].lower() for tag in tags}
        if tags != set(plain.values()):
            for element in self.root.iter():
                element.tag = plain[element.tag]

    def line(self, element: Element) -> int:
        """Where an element starts. It is looked up in the text, since a parser that counts lines is far slower."""
        if element.tag not in self._lines:
            self._lines[element.tag] = dict(zip(self.root.iter(element.tag), self._starts(element.tag), strict=False))
        return self._lines[element.tag].get(element, 0)

    def error(self, element: Element, cause: str) -> FileError:
        """An error at an element's line."""
        return FileError(self.path, cause, self.line(element))

    def numbers(self, element: Element, tags: Sequence[str]) -> list[float]:
        """The numbers in some children, all of which must be there."""
        try:
            return [float(element.findtext(tag, "")) for tag in tags]
        except ValueError:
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

    def _starts(self, tag: str) -> list[int]:
        pattern = rf"<(?:!--.*?-->|!\[CDATA\[.*?\]\]>|(?:[\w.-]+:)?({re.escape(tag)})[\s/>])"
        lines = []
        line = 1
        position = 0
        for match in re.finditer(pattern, self._text, re.DOTALL | re.IGNORECASE):
            if match[1]:
                line += self._text.count("\n", position, match.start())
                position = match.start()
                lines.append(line)
        return lines

    def _check_depth(self) -> None:
        parents = [self.root]
        for _ in range(limits.NESTING - 1):
            parents = [child for parent in parents for child in parent if len(child)]
            if not parents:
                return
        raise FileError(self.path, TOO_DEEP)
