"""The `jaxmc` command."""

from jaxmc.cli._app import main

__all__ = ["main"]
