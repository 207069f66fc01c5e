"""What the verbs ask of a method."""

import abc
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from jaxmc.contracts._contract import Contract
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Checked, Number, Rule
from jaxmc.estimation._kernel import Budget, Kernel, Run
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws

Fitted: TypeAlias = Any
"""A contract or a model that the method fits. Each method names the type."""


class Probe(NamedTuple):
    """The value's derivatives by these `sizes`, which are zero, are its second ones by the first `count` of `pairs_of`
    the spots. So a reverse sweep gives gamma too."""

    sizes: Float[np.ndarray, " pairs"]
    count: Number


class Need(enum.Enum):
    """What a verb asks of a method, as a message puts it."""

    PRICE = "price"
    PATHS = "draw paths for"
    HITS = "draw the hits of"
    STOPS = "draw the end of"
    BOUNDARY = "find an exercise boundary for"
    RULE = "keep an exercise rule for"


class Stops(NamedTuple):
    """By path, when the contract ends and the spots then: infinity and NaN if it just lapses."""

    times: Float[Array, " paths"]
    spots: Float[Array, " paths *assets"]
    status: Number = Status.OK.value


class Method(Checked):
    _simulates: ClassVar[bool] = True
    """Whether it draws paths."""

    @property
    def _reversible(self) -> bool:
        """Whether reverse mode can differentiate its kernel."""
        return False

    @property
    def _shares_sweep(self) -> bool:
        """Whether one reverse sweep by all the inputs should serve any choice of them, since it is slow to compile."""
        return False

    @property
    def _name(self) -> str:
        return type(self).__name__

    @classmethod
    @abc.abstractmethod
    def _fits(cls, contract: Contract, model: Model) -> bool: ...

    @classmethod
    def _misfit(cls, contract: Contract, model: Model) -> str | None:
        """Why it does not fit, if that is not plain."""
        return None

    @abc.abstractmethod
    def _prepare(self, contract: Fitted, model: Fitted, run: Run) -> Kernel:
        """Does the work that all blocks share."""

    @classmethod
    def _offers(cls, need: Need, contract: Contract) -> bool:
        """For a contract that it fits."""
        return need == Need.PRICE or (need == Need.PATHS and cls._simulates)

    def _stops(self, contract: Fitted, model: Fitted, run: Run) -> Callable[[Draws], Stops]:
        """On paths without weights, for a method that offers `Need.STOPS`."""
        raise NotImplementedError

    def _resolved(self, contract: Fitted, model: Fitted, budget: Budget) -> "Method":
        """The method as it will run. Raises `InputError` if its settings do not suit a contract that it fits."""
        return self

    def _shared(self, contracts: Sequence[Fitted], model: Fitted) -> list[Self]:
        """The method for each contract of a book, with whatever they can have in common fixed."""
        return [self] * len(contracts)

    def _padded(self, contract: Fitted) -> Any:
        """The same contract in a shape that others share, if the resolved method takes one; else `None`."""
        return None

    def _contract_rules(self, contract: Fitted, model: Fitted) -> Iterator[Rule]:
        """Conditions that tie the method's numbers to the contract's."""
        return iter(())

    def _derivative_objection(self, contract: Fitted, model: Fitted, derivative: Derivative) -> str | None:
        """Why this derivative would be wrong, and what to do instead; `None` if it is right."""
        return "which does not declare any derivative safe; use the default method"

    def _slopes_from(self, contract: Fitted) -> str | None:
        """The name of the method that takes the derivatives by the contract and the model, if it is another one."""
        return None

    def _symmetric(self, contract: Fitted, model: Fitted) -> bool:
        """Whether a first derivative has the same estimator inside another derivative as outside it."""
        return True

    def _spots_apart(self) -> bool:
        """Whether second derivatives by the spots alone have a better estimator than those among others."""
        return False

    def _probed(self, contract: Fitted, model: Fitted, count: int) -> Self | None:
        """With a leaf `probe.sizes`, by which a reverse sweep gives `count` second derivatives by the spots."""
        return None

    def _unseen_by_errors(self, contract: Fitted, model: Fitted) -> Any:
        """The inputs by which a derivative of the standard error would be wrong."""
        return contract, model, self

    def _error_fields(self, contract: Fitted) -> tuple[str, ...]:
        """Its own numbers by which the standard error has a derivative after all: see `_log_deviation`."""
        return ()

    def _log_deviation(self, contract: Fitted, model: Fitted, run: Run) -> Array | None:
        """That of a path's value, smooth in the `_error_fields`. Without one, they are `_nudged` for differences."""
        return None

    def _nudged(self, contract: Fitted, model: Fitted, field: str, value: Array, steps: Array) -> Array:
        """A field's value, moved by so many `steps` that are long enough to stand out from the noise."""
        raise NotImplementedError

    def _aged(self, elapsed: Number) -> Self | None:
        """The method with its paths starting `elapsed` years from now, for theta; `None` if it cannot."""
        return None

    def _refined(self, contract: Fitted, model: Fitted, status: Status) -> Self | None:
        """A costlier version that may avoid `status`, if there is one."""
        return None

    def _finer(self, contract: Fitted, model: Fitted) -> Self | None:
        """A version with more steps, for a bias that stands out from the noise; `None` if it may not choose them."""
        return None
