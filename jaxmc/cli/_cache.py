"""The command's compilation cache. It holds machine code, so nobody else may be able to write to it."""

import contextlib
import os
from pathlib import Path

import jax

_MOST_BYTES = 2**30


def _trim(folder: Path) -> None:
    files = sorted(((file.stat(), file) for file in folder.glob("*-cache")), key=lambda entry: -entry[0].st_mtime)
    total = 0
    for details, file in files:
        total += details.st_size
        if total > _MOST_BYTES:
            file.unlink()


def use_cache() -> str | None:
    """Turns the cache on, or returns why not."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.lstat()
    except (OSError, RuntimeError) as error:
        return f"compilations are not cached: {error}"
    if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o077):
        return f"compilations are not cached, since {folder} is not a folder of yours alone; remove it"
    with contextlib.suppress(OSError):
        _trim(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    return None
