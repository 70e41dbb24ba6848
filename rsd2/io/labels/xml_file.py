"""Parse XML label files, with errors that name the line."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from lxml import etree

from rsd2.errors import FileError
from rsd2.io.labels.text import TextReader
from rsd2.io.labels.values import to_number, to_numbers

Element: TypeAlias = etree._Element

_DECLARED = re.compile(r"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w.-]+)""")
_NOT_PLAIN = re.compile(r"<[a-z_\d.-]*[A-Z:]|xmlns")  # tags with capitals or a namespace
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

    def __init__(self, reader: TextReader, path: Path) -> None:
        self.path = path
        declared = _DECLARED.match(reader.head(path, 256))
        text = reader.text(path, declared and declared[1])
        if "<!ENTITY" in text:
            raise FileError(path, "declares XML entities, which are never expanded")
        # Editors keep the declaration when they save in another encoding, and may leave empty lines before it.
        content = re.sub(r"\A(\s*)<\?xml.*?\?>", r"\1", text).encode()
        parser = etree.XMLParser(remove_comments=True, remove_pis=True, resolve_entities=False)
        try:
            self.root = etree.fromstring(content, parser)
        except etree.XMLSyntaxError as error:
            raise FileError(path, f"broken XML: {error.msg.partition(', line')[0]}", error.lineno) from error
        for element in self.root.iter(etree.Element) if _NOT_PLAIN.search(text) else ():
            if (tag := element.tag.rpartition("}")[2].lower()) != element.tag:
                element.tag = tag

    def error(self, element: Element, cause: str) -> FileError:
        """An error at an element's line."""
        return FileError(self.path, cause, element.sourceline)

    def numbers(self, element: Element, tags: Sequence[str]) -> list[float]:
        """The numbers in some children, all of which must be there."""
        texts = {child.tag: child.text for child in reversed(element)}  # far quicker than lxml's `findtext`
        try:
            return [float(texts[tag]) for tag in tags]
        except (KeyError, TypeError, ValueError):  # a child is missing, or needs a closer look
            return [self._number(element, tag) for tag in tags]

    def attributes(self, element: Element, names: Sequence[str]) -> list[float]:
        """The numbers in some attributes, all of which must be there."""
        try:
            return to_numbers([element.attrib[name] for name in names], self.path, element.sourceline)
        except KeyError as error:
            raise self.error(element, f"<{element.tag}> has no {error}") from error

    def size(self, width: str, height: str) -> tuple[float, float]:
        """The image's size at two paths from the root, or 0 where it is not stated."""
        return to_number(text_of(self.root, width)) or 0, to_number(text_of(self.root, height)) or 0

    def _number(self, element: Element, tag: str) -> float:
        child = element.find(tag)
        if child is None:
            raise self.error(element, f"<{element.tag}> has no <{tag}>")
        return to_numbers([(child.text or "").strip()], self.path, child.sourceline)[0]
