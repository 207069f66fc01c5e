"""Writing files."""

import os
import secrets
import shutil
from pathlib import Path

from jaxmc.core._errors import InputError


def _draft_for(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.tmp")


def check_writable(path: Path) -> None:
    """Raises now if `replace_file` would fail later, by trying what it does. Permissions alone do not tell."""
    target = Path(os.path.realpath(path))
    try:
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise PermissionError(0, "it is a folder, or may not be written")
        if path.is_file() or not path.exists():
            (draft := _draft_for(target)).touch(exist_ok=False)
            draft.unlink()
    except OSError as error:
        mend = "name a file in a folder that exists, and that you may write"
        raise InputError(f"cannot write {path}: {error.strerror}; {mend}") from None


def replace_file(path: Path, data: bytes) -> None:
    """Writes beside `path` and then renames, so that a failure or an interrupt leaves any old file whole."""
    target = Path(os.path.realpath(path))
    draft = _draft_for(target)
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device must be written to, not replaced.
            path.write_bytes(data)
            return
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
