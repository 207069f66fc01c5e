"""How many steps a run takes, where in time they go, and when it takes more."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._contract import Contract
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, arrays_for, known
from jaxmc.core._programs import call_detached
from jaxmc.methods._method import Method
from jaxmc.models._levy import Levy
from jaxmc.models._model import Model
from jaxmc.models._pace import USUAL_STEPS, Pace

REFINEMENTS = {Status.BIAS_ABOVE_TOLERANCE: 2, Status.STEPS_TOO_LONG: 4}
"""By the status that calls for them, how many times as many steps to try."""

MOST_STEPS = 4096

_NEARLY = 1.1
"""By default, a model may need this many times the steps that it gets."""


class Pacing(NamedTuple):
    """The steps that a model has `needed` over a contract's life, and the `pace` by which they should be even."""

    needed: Number = 0.0
    pace: Pace | None = None


def _paced(terms: tuple[Model, Number, Number]) -> Pacing:
    model, end, periods = terms
    model = model._prepared(end)
    return Pacing(jnp.asarray(model._steps_needed(end, periods), float), model._pace())


def pacing_until(model: Model, end: Number, periods: int) -> Pacing:
    """From a program that all contracts share."""
    return (
        Pacing() if model._regularity.exact_steps else call_detached(_paced, (model, end, np.float64(max(periods, 1))))
    )


def periods_of(contract: Contract) -> int:
    return max(len(contract._dates()), 1)


def added_pairs(steps: Number, events: Number) -> Number:
    """Pairs of steps. Events beyond as many as the steps do their work, though some are kept for a long gap."""
    xp = arrays_for(steps, events)
    return xp.maximum(xp.minimum(steps - events, steps // 2), steps // 8)


def default_steps(pacing: Pacing, contract: Contract, model: Model) -> int:
    """The usual count, doubled until it gives about as many steps as the model needs."""
    steps, periods = USUAL_STEPS, periods_of(contract)
    needed = model._steps_unseen if known(pacing.needed) is None else float(known(pacing.needed))
    while steps < MOST_STEPS and needed > _NEARLY * 2 * (added_pairs(steps, periods) + min(periods, needed / 2)):
        steps *= 2
    return steps


class SteppingMethod(Method):
    """It has about `steps` more than the dates, each cut into `_parts`, and takes more if it `_chooses` them."""

    steps: eqx.AbstractVar[Any]
    _chooses: eqx.AbstractVar[bool]
    _parts: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _step_count(self, contract: Contract, model: Model) -> int:
        """Zero if the length of a step leaves no bias."""

    @abc.abstractmethod
    def _with_steps(self, contract: Contract, model: Model, steps: int, parts: int = 0) -> Self: ...

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        factor, helps = REFINEMENTS.get(status), self._step_count(contract, model) and self.steps < MOST_STEPS
        return self._with_steps(contract, model, factor * int(self.steps)) if factor and helps else None

    def _finer(self, contract: Contract, model: Model) -> Self | None:
        helps = self._chooses and self._step_count(contract, model) and 4 * self.steps < MOST_STEPS
        return self._with_steps(contract, model, 4 * int(self.steps)) if helps else None

    def _halved(self, contract: Contract, model: Model) -> Self | None:
        """A version with each step cut in two, whose blocks' `bias` is, by path, this one's value less its own."""
        # The two levels of a model with jumps draw what happens between the steps apart.
        nests, parts = self._step_count(contract, model) and not isinstance(model, Levy), 2 * (self._parts or 2)
        fits = nests and self.steps * parts <= 2 * MOST_STEPS
        return self._with_steps(contract, model, int(self.steps), parts) if fits else None
