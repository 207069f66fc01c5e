"""Saving a method as JSON. The file holds public class names and their constructors' arguments, and no code."""

import hashlib
import inspect
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc import bases, controls, methods
from jaxmc.core._errors import InputError
from jaxmc.core._files import replace_file
from jaxmc.core._inputs import is_traced
from jaxmc.methods._method import Method

_FORMAT, _VERSION = "jaxmc-method", 1
_LARGEST = 2**24
_CLASSES = {name: getattr(module, name) for module in (methods, controls, bases) for name in module.__all__}


def _encoded(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_encoded(entry, name) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if _CLASSES.get(type(value).__name__) is not type(value):
        raise InputError(f"{name} is a function or a class of your own, which a file cannot hold; leave it out to save")
    if getattr(value, "_rule", None) is not None:
        raise InputError(
            "method holds a fitted rule, which a file cannot hold; save the method that it was fitted with"
        )
    names = [name for name in inspect.signature(type(value).__init__).parameters if name != "self"]
    held = {name: getattr(value if hasattr(value, name) else value._pricer, name) for name in names}
    return {"type": type(value).__name__, "arguments": {name: _encoded(x, name) for name, x in held.items()}}


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "number" in value:
        return float(value["number"])
    return _CLASSES[value["type"]](**{name: _decoded(entry) for name, entry in value["arguments"].items()})


def _checksum(method: Any) -> str:
    return hashlib.sha256(json.dumps(method, sort_keys=True).encode()).hexdigest()


def save_method(method: Method, path: str | os.PathLike[str]) -> None:
    """Writes `method`, such as one from `tune`, to a JSON file that `load_method` reads in this and later releases.

    Args:
        method: it must hold no function of your own, and no fitted rule.
        path: the file, which is replaced atomically.

    Examples:
        >>> jm.save_method(jm.methods.SequentialContours(count=16), "tuned.json")
    """
    if not isinstance(method, Method) or is_traced(method):
        raise InputError(f"method is {method!r}; give a method, such as tune(...).method, outside jit and grad")
    body = _encoded(method, "method")
    content = {"format": _FORMAT, "version": _VERSION, "sha256": _checksum(body), "method": body}
    replace_file(Path(path), (json.dumps(content, indent=2) + "\n").encode())


def load_method(path: str | os.PathLike[str]) -> Method:
    """Reads a file from `save_method`. Raises `InputError` if it is damaged, or from a later release.

    Args:
        path: the file.

    Returns:
        The method.

    Examples:
        >>> jm.save_method(jm.methods.Dirichlet(steps=64), "method.json")
        >>> jm.load_method("method.json").steps
        64
    """
    try:
        with open(path, "rb") as file:
            content = json.loads(file.read(_LARGEST))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or not JSON ({error}); save the method again") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise InputError(f"{path} is not a saved method; give a file from save_method")
    if content.get("version") != _VERSION:
        raise InputError(f"{path} has format version {content.get('version')!r}, not {_VERSION}; upgrade jaxmc")
    if content.get("sha256") != _checksum(content.get("method")):
        raise InputError(f"{path} is damaged: its checksum does not match; save the method again")
    try:
        method = _decoded(content["method"])
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} does not describe a valid method: {error!r}") from None
    if not isinstance(method, Method):
        raise InputError(f"{path} holds a {type(method).__name__}, not a method")
    return method
