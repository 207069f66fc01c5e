"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def with_progress(items: Iterable[T], description: str, total: int) -> Iterable[T]:
    """`items`, with a bar on standard error if somebody is watching."""
    if not ((sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules):
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, description, total, console=Console(stderr=True), transient=True)
