"""What the verbs ask of a method."""

import abc
from typing import Any, Self

import jax

from jaxmc._errors import Status
from jaxmc._inputs import Checked, Number
from jaxmc.estimation._driver import Kernel
from jaxmc.models import BlackScholes


class Method(Checked):
    @classmethod
    @abc.abstractmethod
    def _fits(cls, contract: Any, model: BlackScholes) -> bool: ...

    @abc.abstractmethod
    def _prepare(self, contract: Any, model: BlackScholes, key: jax.Array, tolerance: Number) -> Kernel:
        """Does the work that all blocks share. `key` is independent of the draws that the kernel will get."""

    def _check(self, contract: Any, model: BlackScholes) -> None:
        """Raises `InputError` if this method's settings do not suit a contract that it fits."""

    def _derivative_objection(self, contract: Any, order: int) -> str | None:
        """Why a derivative of this order would be wrong, and what to do instead; `None` if it is right."""
        return None

    def _refined(self, contract: Any, status: Status) -> Self | None:
        """A costlier version that may avoid `status`, if there is one."""
        return None
