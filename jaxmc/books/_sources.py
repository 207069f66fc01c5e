"""From a path, an open file or bytes to a sheet."""

import os
from collections.abc import Callable
from typing import Any

from jaxmc.books import _sheet
from jaxmc.books._sheet import Knows, Sheet
from jaxmc.books._text import read_text
from jaxmc.books.workbooks._reading import is_workbook, read_workbook
from jaxmc.core._errors import InputError


def contents(source: Any) -> bytes:
    try:
        if isinstance(source, str | os.PathLike):
            with open(source, "rb") as file:
                return file.read(_sheet.MOST_BYTES + 1)
        data = source.read(_sheet.MOST_BYTES + 1) if hasattr(source, "read") else source
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {source}: {getattr(error, 'strerror', error)}") from None
    if not isinstance(data, bytes | str):
        raise InputError(f"source is {source!r}; give a path, an open file or bytes")
    return data.encode() if isinstance(data, str) else data


def sheet_in(data: bytes, encoding: str | None, name: str | None, knows: Knows, notify: Callable[[str], None]) -> Sheet:
    if len(data) > _sheet.MOST_BYTES:
        raise InputError(f"the file is larger than {_sheet.MOST_BYTES >> 20} MiB, which is the limit; split it")
    if is_workbook(data):
        return read_workbook(data, name, knows, notify)
    if name is not None:
        raise InputError(f"sheet is {name!r}, but the file is not a workbook; leave it out")
    return read_text(data, encoding, knows, notify)
