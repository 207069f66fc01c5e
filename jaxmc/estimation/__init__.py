"""From blocks of path values to an estimate with a true error."""

from jaxmc.estimation._estimate import Estimate

__all__ = ["Estimate"]
