"""Compiled programs on disk. They are machine code, so nobody else may be able to write to an entry or its folder."""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import platform
import secrets
import stat
import sys
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxmc.core._errors import InputError
from jaxmc.core._installation import running_code

_MOST_BYTES = 2**30

Trees: TypeAlias = list[tuple[Any, Any]]
"""For each program, the structures of its arguments and of its result."""


@dataclasses.dataclass
class _Choice:
    folder: Path | None = None
    said: set[str] = dataclasses.field(default_factory=set)


_chosen = _Choice()


def _is_private(details: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (details.st_uid == os.getuid() and not details.st_mode & 0o022)


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """From now on, keeps compiled programs in `folder`, so that later scripts neither trace nor compile them again.

    An entry is found by everything that went into it, down to the package's source and the processor, so it is never
    stale. A damaged one is replaced, and the oldest go when there are more than 1 GiB. Calls inside your own `jit` or
    `vmap` are part of your program, and are not kept. If any other program cannot be kept, a warning says why.

    Args:
        folder: by default `jaxmc` in `$XDG_CACHE_HOME` or `~/.cache`, which the command line uses too.

    Returns:
        The folder, with any symbolic links followed.

    Raises:
        InputError: if the folder cannot be made, or if somebody else could write to it.

    Examples:
        >>> folder = jm.use_cache()  # doctest: +SKIP
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"folder is {folder!r}; give a path, or None")
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmc"
        path = Path(os.path.realpath(usual if folder is None else os.path.expanduser(folder)))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = path.stat()
    except (OSError, RuntimeError) as error:
        raise InputError(f"compilations are not cached: {error}") from None
    if not _is_private(details):
        raise InputError(f"compilations are not cached, since others may write to {path}; make it yours alone")
    with contextlib.suppress(OSError):
        _trim(path)
    _chosen.folder, _chosen.said = path, set()
    return path


def is_on() -> bool:
    return _chosen.folder is not None


def say_not_kept(reason: str) -> None:
    """Warns once for each reason."""
    if is_on() and reason not in _chosen.said:
        _chosen.said.add(reason)
        warnings.warn(f"compilations are not cached {reason}", stacklevel=2)


def _trim(folder: Path) -> None:
    files, total = [(file.lstat(), file) for file in folder.glob("jaxmc-*-cache")], 0
    for details, file in sorted(files, key=lambda entry: -entry[0].st_mtime):
        total += details.st_size
        if total > _MOST_BYTES:
            file.unlink()


@functools.cache
def _machine() -> str:
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    devices = [(device.id, device.device_kind, device.client.platform_version) for device in jax.devices()]
    return repr((processor, os.cpu_count(), devices))


def _flags() -> list[str | None]:
    return [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]


_FLAGS_AT_IMPORT = _flags()
"""XLA reads them once, so a later change may not have reached it."""


def _file_of(description: str) -> Path | None:
    assert _chosen.folder is not None
    if (code := running_code()) is None:
        say_not_kept("until Python restarts, since jaxmc or a library that it uses has changed on disk")
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if "log" not in name)
    whole = code, _machine(), settings, _FLAGS_AT_IMPORT, _flags(), description
    return _chosen.folder / f"jaxmc-{hashlib.sha256(repr(whole).encode()).hexdigest()}-cache"


@functools.cache
def _markers() -> dict[str, Any]:
    """By name, the objects that Equinox may put in a structure and know again by their identity."""
    return {
        f"{place}.{name}": item
        for place, module in list(sys.modules.items())
        if place.startswith("equinox._module")
        for name, item in vars(module).items()
        if type(item) is object or type(item).__module__ == place
    }


class _Pickler(pickle.Pickler):
    def persistent_id(self, item: Any) -> str | None:
        return next((name for name, marker in _markers().items() if item is marker), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return _markers()[name]


def _unpacked(packed: bytes) -> Trees:
    return _Unpickler(io.BytesIO(packed)).load()


def _packed(trees: Trees) -> bytes | None:
    """`None` unless the structures come back as they went in."""
    with contextlib.suppress(Exception), io.BytesIO() as buffer:  # A node may hold anything.
        _Pickler(buffer).dump(trees)
        if _unpacked(buffer.getvalue()) == trees:
            return buffer.getvalue()
    return None


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK when it lowers a call to it. A loaded program that called it before then would crash."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def _content_of(file: Path) -> bytes | None:
    """What was stored under this name, if the file that opens is a regular one that nobody else could have written."""
    # Opening a pipe would wait for a writer.
    wary = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with open(file, "rb", opener=lambda name, flags: os.open(name, flags | wary)) as opened:
        details = os.fstat(opened.fileno())
        if not (stat.S_ISREG(details.st_mode) and _is_private(details)):
            return None
        name, _, content = zlib.decompress(opened.read()).partition(b"\n")
    return content if name == file.name.encode() else None


def load(description: str, traced: Callable[[], Trees]) -> list[Any] | None:
    """The programs that were stored under `description`, unless there are none or they are damaged or unsafe.

    `traced` gives their structures, if the entry has none.
    """
    from jax.experimental.serialize_executable import deserialize_and_load

    if (file := _file_of(description)) is None:
        return None
    try:
        if (content := _content_of(file)) is None:
            return None
        packed, programs = pickle.loads(content)
        trees = None if packed is None else _unpacked(packed)
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None
    trees, found = trees or traced(), []
    try:
        for (data, platform_name, ids), structures in zip(programs, trees, strict=True):
            if b"lapack" in data or b"blas" in data:
                _start_lapack()
            devices = {device.id: device for device in jax.devices(platform_name)}
            found.append(deserialize_and_load(data, *structures, platform_name, [devices[at] for at in ids]))
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    return found


def store(description: str, programs: Sequence[Any], with_trees: bool) -> None:
    """A full disk, or a program that cannot be saved, only means that the next run compiles too."""
    from jax.experimental.serialize_executable import serialize

    if (file := _file_of(description)) is None:
        return
    saved = []
    try:
        for program in programs:
            devices = program.runtime_executable().local_devices()
            saved.append((serialize(program)[0], devices[0].platform, [device.id for device in devices]))
    except Exception:  # JAX pickles whatever the program holds.
        say_not_kept("where JAX cannot save the program, as when it has a callback or a jax.debug.print")
        return
    packed = _packed([(program.in_tree, program.out_tree) for program in programs]) if with_trees else None
    draft = file.with_name(f"jaxmc-{secrets.token_hex(8)}-draft-cache")
    try:
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as opened:
            opened.write(zlib.compress(file.name.encode() + b"\n" + pickle.dumps((packed, saved)), 1))
        draft.replace(file)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        say_not_kept(f"in {file.parent}: {error.strerror}")
