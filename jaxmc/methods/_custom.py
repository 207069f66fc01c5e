"""The bases for a method and a control of the user's own."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts._contract import Contract
from jaxmc.core._autodiff import frozen
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._guards import require_plain
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.methods.paths._controls import GridControl
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._stepping import observed
from jaxmc.methods.paths._whole_paths import walk_dates
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws


class CustomMethod(Method):
    """Subclass it, with any numbers as fields, and write `fits` and `prepare`.

    Blocks, replicates, errors, `tolerance` and devices are seen to. Set `derivatives` to the order up to which each
    path's value can be differentiated without missing a jump or a kink; beyond that, they are refused.
    """

    derivatives: ClassVar[int] = 0

    @abc.abstractmethod
    def fits(self, contract: Contract, model: Model) -> bool:
        """Whether it prices this pair. Go by their classes and shapes, since their numbers may be traced."""

    @abc.abstractmethod
    def prepare(self, contract: Contract, model: Model) -> Callable[[Draws], Float[Array, " paths"]]:
        """Does the work that all paths share, and returns a function from a block's `Draws` to its values today."""

    def _fits(self, contract: Contract, model: Model) -> bool:  # type: ignore[override]
        return self.fits(contract, model)

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        if derivative.order > self.derivatives:
            return f"which declares derivatives up to order {self.derivatives} only; raise `derivatives` if it has more"
        return model._derivative_objection(derivative)

    def _prepare(self, contract: Contract, model: Model, run: Run) -> Kernel:
        require_plain(self._name, lambda: self.prepare(contract, model)(run.first_draws(1)))
        values_of = self.prepare(contract, model)

        def sample(draws: Draws) -> Block:
            values = jnp.asarray(values_of(draws), float)
            if values.shape != (draws.size,):
                raise InputError(
                    f"{self._name} gives values of shape {values.shape}; give one for each of draws.size paths"
                )
            return Block(values, paying=jnp.sum(values != 0))

        return Kernel(sample)


class CustomControl(GridControl):
    """A control variate for `TimeGrid`. Subclass it, and write `value` and `mean`."""

    @abc.abstractmethod
    def value(
        self, times: Float[Array, " dates"], spots: Float[Array, "paths dates *assets"]
    ) -> Float[Array, " paths"]:
        """By path, a number that moves with the payoff, from the spots on the option's dates."""

    @abc.abstractmethod
    def mean(self, times: Float[Array, " dates"], model: Model) -> Number:
        """Its exact risk-neutral mean. A wrong one biases the price."""

    def _check(self, option: Any, model: Model) -> None:
        return None

    def _deviations(self, contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> Array:
        spots = observed(walk_dates(model, grid.times, drivers, grid.today), model, grid.observed)
        own, times, spots, model = frozen((self, grid.times[grid.observed], spots, model))
        require_plain(type(self).__name__, lambda: (own.value(times, spots), own.mean(times, model)))
        return own.value(times, spots) - own.mean(times, model)
