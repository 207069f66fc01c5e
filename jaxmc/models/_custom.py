"""The base for a model of the user's own."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxmc._autodiff import Derivative, frozen
from jaxmc._errors import InputError
from jaxmc._inputs import Number, number, replaced
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import Draws


class CustomModel(Model):
    """Subclass it, with fields `spot`, `rate`, `dividend_yield` and any other numbers, and write `step`.

    Set `factors` to the number of normal draws that a step takes. Derivatives are refused unless you set `smooth`,
    which says that `step` has no kink or jump, and that its variance stays away from zero. Vega is by a field `vol`.
    """

    factors: ClassVar[int] = 0
    smooth: ClassVar[bool] = False
    _exact_steps: ClassVar[bool] = False
    _scale_free: ClassVar[bool] = False

    def initial_state(self) -> Any:
        """Today's hidden factors, as a sequence of numbers."""
        return ()

    @abc.abstractmethod
    def step(self, state: Any, spot: Any, time: Any, wait: Any, normals: Any) -> tuple[Any, Any, Any]:
        """For one path from `time` on, for `wait` years: the mean and the variance of the normal change in the log
        spot, given the vector `normals`, and the next state. Leave rates and yields out of the mean."""

    def __check_init__(self) -> None:
        if missing := [name for name in ("spot", "rate", "dividend_yield") if name not in vars(self)]:
            raise InputError(f"{type(self).__name__} has no field {missing[0]}; declare it")

    def _rules(self) -> Any:
        return super()._rules() if all(hasattr(self, x) for x in ("spot", "rate", "dividend_yield")) else iter(())

    def _resolved(self) -> Self:
        return jax.tree.map(lambda value: number(f"a field of {type(self).__name__}", value), self)

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        if hasattr(self, "vol"):
            return super()._shifted(spot, vol, rate)
        return replaced(self, spot=self.spot + spot, rate=self.rate + rate)

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if not self.smooth:
            return f"which cannot tell whether the steps of {type(self).__name__} are smooth; set smooth = True if so"
        if derivative.times_by(".model.vol") and not any(name.startswith("vol") for name in vars(self)):
            return f"but {type(self).__name__} has no field vol; use sensitivities"
        return None

    def _initial_state(self, size: int) -> jax.Array:
        return jnp.tile(jnp.asarray(self.initial_state(), float).reshape(-1, 1), (1, size))

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        count = self.factors + 1
        paths = jnp.stack([brownian_paths(times, draws.strided(factor, count)) for factor in range(count)], axis=1)
        return Drivers(times[:, None], paths[:, :1], (times, paths[:, 1:]))

    def _step(self, state: jax.Array, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        moves, (tick, rises) = end > start, hidden
        normals = frozen(rises * jax.lax.rsqrt(jnp.where(tick > 0, tick, 1.0)))

        def one(state: jax.Array, spot: jax.Array, normals: jax.Array) -> tuple[jax.Array, ...]:
            mean, variance, after = self.step(state, spot, start, jnp.where(moves, end - start, 1.0), normals)
            after = jnp.where(moves, jnp.asarray(after, float).reshape(state.shape), state)
            return jnp.where(moves, mean, 0.0), jnp.where(moves, jnp.where(variance >= 0, variance, jnp.nan), 0), after

        mean, variance, after = jax.vmap(one, (1, 0, 1), (0, 0, 1))(state, spot[0], normals)
        return Step((self._carry(start, end) + mean + 0 * variance)[None], variance[None], variance[None], after)
