"""Which code this process runs. The files on disk say so only for as long as they are those that were imported.

The package imports this module first. Modules and tables that are read later come from the same files.
"""

import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import sys

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optimistix", "lineax")


def _own_files() -> list[str]:
    found = []
    for folder, inner, names in os.walk(_PACKAGE):
        inner[:] = [name for name in inner if name.isidentifier() and name != "__pycache__"]
        found += [os.path.join(folder, x) for x in names if x.endswith((".py", ".txt")) and not x.startswith(".")]
    return sorted(found)


def _stamp(file: str) -> tuple[int, ...] | None:
    try:
        details = os.stat(file)
    except OSError:
        return None
    return details.st_ino, details.st_size, details.st_mtime_ns


def _stamps() -> dict[str, tuple[int, ...] | None]:
    """No file is read. A library's first file stands for it, since an update replaces them all."""
    return {file: _stamp(file) for file in (*_own_files(), *_FIRST_FILES)}


_FIRST_FILES = [spec.origin for spec in map(importlib.util.find_spec, _LIBRARIES) if spec and spec.origin]
_AT_IMPORT = _stamps()


@functools.cache
def _description() -> str:
    digest = hashlib.sha256()
    for file in _own_files():
        with open(file, "rb") as opened:
            digest.update(opened.read())
    if _stamps() != _AT_IMPORT:
        raise OSError("the files have changed")
    # A library may have been imported, and then updated, before this package was.
    versions = [getattr(sys.modules.get(x), "__version__", None) or importlib.metadata.version(x) for x in _LIBRARIES]
    return repr((digest.hexdigest(), sys.version, versions))


def running_code() -> str | None:
    """A description of the package's source and its libraries, or `None` if any has changed since the import."""
    try:
        description = _description()
    except (OSError, ImportError):
        return None
    return description if _stamps() == _AT_IMPORT else None
