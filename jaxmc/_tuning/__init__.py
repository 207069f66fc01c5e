"""The verb `tune`."""

from jaxmc._tuning._descent import tune

__all__ = ["tune"]
