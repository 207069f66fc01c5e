"""Runs the `jaxmc` command as `python -m jaxmc`."""

from jaxmc.cli import main

main()
