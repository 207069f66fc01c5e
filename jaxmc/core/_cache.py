"""Compiled programs on disk. They are machine code, so nobody else may be able to write to the folder."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import secrets
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core._errors import InputError

_MOST_BYTES = 2**30
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")


@dataclasses.dataclass
class _Choice:
    folder: Path | None = None


_chosen = _Choice()


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """From now on, keeps compiled programs in `folder`, so that later scripts neither trace nor compile them again.

    An entry is found by everything that went into it, down to the package's source and the processor, so it is never
    stale. A damaged one is replaced, and the oldest go when there are more than 1 GiB. Calls inside your own `jit` or
    `vmap` are part of your program, and are not kept.

    Args:
        folder: by default `jaxmc` in `$XDG_CACHE_HOME` or `~/.cache`, which the command line uses too.

    Returns:
        The folder.

    Raises:
        InputError: if the folder cannot be made, or if somebody else could write to it.

    Examples:
        >>> folder = jm.use_cache()  # doctest: +SKIP
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"folder is {folder!r}; give a path, or None")
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmc"
        path = Path(os.path.abspath(usual if folder is None else os.path.expanduser(folder)))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = path.lstat() if folder is None else path.stat()
    except (OSError, RuntimeError) as error:
        raise InputError(f"compilations are not cached: {error}") from None
    if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022):
        raise InputError(f"compilations are not cached, since others may write to {path}; make it yours alone")
    with contextlib.suppress(OSError):
        _trim(path)
    _chosen.folder = path
    return path


def is_on() -> bool:
    return _chosen.folder is not None


def _trim(folder: Path) -> None:
    files, total = [(file.stat(), file) for file in folder.glob("jaxmc-*-cache")], 0
    for details, file in sorted(files, key=lambda entry: -entry[0].st_mtime):
        total += details.st_size
        if total > _MOST_BYTES:
            file.unlink()


@functools.cache
def _installation() -> str:
    """A digest of the code and the machine."""
    digest, package, device = hashlib.sha256(), Path(__file__).parents[1], jax.devices()[0]
    for file in sorted([*package.rglob("*.py"), *package.rglob("*.txt")]):
        digest.update(file.read_bytes())
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    names = "jax", "jaxlib", "numpy", "scipy", "equinox", "optimistix", "lineax"
    versions = [importlib.metadata.version(name) for name in names]
    machine = processor, os.cpu_count(), device.device_kind, device.client.platform_version
    return repr((digest.hexdigest(), sys.version, versions, machine))


def _file_of(description: str) -> Path:
    assert _chosen.folder is not None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if "log" not in name)
    whole = _installation(), settings, [os.environ.get(name) for name in _VARIABLES], description
    return _chosen.folder / f"jaxmc-{hashlib.sha256(repr(whole).encode()).hexdigest()}-cache"


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK when it lowers a call to it. A loaded program that called it before then would crash."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def load(description: str) -> list[Any] | None:
    """The programs that were stored under `description`, unless there are none or they are damaged."""
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        file = _file_of(description)
        stored, calls_lapack, programs = pickle.loads(zlib.decompress(file.read_bytes()))
        if calls_lapack:
            _start_lapack()
        found = [deserialize_and_load(*program) for program in programs] if stored == file.name else None
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    return found


def store(description: str, programs: Sequence[Any]) -> None:
    """A full disk, or a program that cannot be saved, only means that the next run compiles too."""
    from jax.experimental.serialize_executable import serialize

    file = _file_of(description)
    draft = file.with_name(f"jaxmc-{secrets.token_hex(8)}-draft-cache")
    with contextlib.suppress(OSError, ValueError, RuntimeError, TypeError, pickle.PicklingError):
        saved = [serialize(program) for program in programs]
        calls_lapack = any(b"lapack" in data or b"blas" in data for data, *_ in saved)
        file.parent.mkdir(mode=0o700, exist_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as opened:
            opened.write(zlib.compress(pickle.dumps((file.name, calls_lapack, saved)), 1))
        draft.replace(file)
    with contextlib.suppress(OSError):
        draft.unlink(missing_ok=True)
