"""The verb `tune`."""

from jaxmc.verbs.tuning._descent import tune

__all__ = ["tune"]
