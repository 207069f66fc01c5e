"""Streams the XML parts of a zipped workbook, within limits on the work and the memory that a small file can demand."""

import io
import zipfile
from collections.abc import Callable, Iterator
from xml.parsers import expat

from jaxmc.books import _sheet
from jaxmc.core._errors import InputError

MOST_UNPACKED = 256 * 2**20
FREE_BYTES, BYTES_PER_BYTE = 32 * 2**20, 100
FREE_TAGS, TAGS_PER_BYTE = 2**19, 2
"""Real sheets take over a byte of the file for each tag, however empty, since their cells carry their own addresses."""

_DEEPEST = 100

Start = Callable[[str, dict[str, str]], None]


def _too_large(what: str) -> InputError:
    return InputError(f"the workbook unpacks to more than {what}, which is the limit for its size; save it as CSV")


def _refuse_entities(*_: object) -> None:
    raise InputError("the workbook declares a document type, as no spreadsheet does; save it again as xlsx or CSV")


class Package:
    def __init__(self, data: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(data))
        self.names = {name.lower(): name for name in self.archive.namelist()}
        most = min(MOST_UNPACKED, FREE_BYTES + BYTES_PER_BYTE * len(data))
        # The archive never yields more of a part than it declares.
        if sum(entry.file_size for entry in self.archive.infolist()) > most:
            raise _too_large(f"{most >> 20} MiB")
        self._most_tags, self._tags, self._letters = FREE_TAGS + TAGS_PER_BYTE * len(data), 0, 0

    def spend(self, tags: int) -> None:
        self._tags += tags
        if self._tags > self._most_tags:
            raise _too_large(f"{self._most_tags:,} cells and other entries")

    def stream(
        self, name: str, start: Start, end: Callable[[str], None] | None = None, text: list[str] | None = None
    ) -> Iterator[None]:
        """Calls the handlers with each tag's local name, adds all text to `text`, and yields after each piece."""
        parser, depth = expat.ParserCreate(), 0

        def opened(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            depth += 1
            self.spend(1 if depth < _DEEPEST else self._most_tags)
            start(tag.rpartition(":")[2], attributes)

        def closed(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if end is not None:
                end(tag.rpartition(":")[2])

        def collect(letters: str) -> None:
            self._letters += len(letters)
            if self._letters > _sheet.MOST_BYTES:
                raise _too_large(f"{_sheet.MOST_BYTES >> 20} MiB of text")
            if text is not None:
                text.append(letters)

        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = opened, closed, collect
        parser.StartDoctypeDeclHandler, parser.buffer_text = _refuse_entities, True
        with self.archive.open(self.names[name.lower()]) as part:
            fed = 0
            while piece := part.read(2**14):
                parser.Parse(piece)
                fed += len(piece)
                if fed - parser.CurrentByteIndex > 2**20:
                    raise _too_large("1 MiB in one tag")
                yield
            parser.Parse(b"", True)
            yield

    def elements(self, name: str, *wanted: str) -> Iterator[tuple[str, dict[str, str]]]:
        """The wanted tags of a part that may be missing, with their attributes by local name."""
        found: list[tuple[str, dict[str, str]]] = []

        def start(tag: str, attributes: dict[str, str]) -> None:
            if tag in wanted:
                found.append((tag, {key.rpartition(":")[2]: value for key, value in attributes.items()}))

        for _ in self.stream(name, start) if name.lower() in self.names else ():
            yield from found
            found.clear()
