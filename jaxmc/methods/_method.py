"""What the verbs ask of a method."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Self

from jaxmc._errors import Status
from jaxmc._inputs import Checked, Rule
from jaxmc.estimation._driver import Budget, Kernel, Run
from jaxmc.models import BlackScholes


class Method(Checked):
    @classmethod
    @abc.abstractmethod
    def _fits(cls, contract: Any, model: BlackScholes) -> bool: ...

    @abc.abstractmethod
    def _prepare(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        """Does the work that all blocks share."""

    def _resolved(self, contract: Any, budget: Budget) -> Self:
        """The method as it will run. Raises `InputError` if its settings do not suit a contract that it fits."""
        return self

    def _shared(self, contracts: Sequence[Any], model: BlackScholes) -> list[Self]:
        """The method for each contract of a book, with whatever they can have in common fixed."""
        return [self] * len(contracts)

    def _contract_rules(self, contract: Any, model: BlackScholes) -> Iterator[Rule]:
        """Conditions that tie the method's numbers to the contract's."""
        return iter(())

    def _derivative_objection(self, contract: Any, order: int) -> str | None:
        """Why a derivative of this order would be wrong, and what to do instead; `None` if it is right."""
        return None

    def _refined(self, contract: Any, status: Status) -> Self | None:
        """A costlier version that may avoid `status`, if there is one."""
        return None
