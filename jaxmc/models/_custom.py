"""The base for a model of the user's own."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, inverse_root
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, number, replaced
from jaxmc.core._tracing import Traced, trace_arrays
from jaxmc.models._model import Drivers, Model, Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import shifted
from jaxmc.models._variance_clock import VarianceClock, variance_clock_of
from jaxmc.sampling._brownian import brownian_motions
from jaxmc.sampling._samplers import Draws

_REQUIRED = ("spot", "rate", "dividend_yield")


class CustomModel(Model):
    """Subclass it, with fields `spot`, `rate`, `dividend_yield` and any other numbers, and write `step`.

    Set `factors` to the number of normal draws that a step takes. Derivatives are refused unless you set `smooth`,
    which says that `step` has no kink or jump, and that its variance stays away from zero. Vega is by a field `vol`.

    Examples:
        >>> class Lognormal(jm.CustomModel):
        ...     spot: float
        ...     rate: float
        ...     vol: float
        ...     dividend_yield: float = 0.0
        ...
        ...     def step(self, state, spot, time, wait, normals):
        ...         return -(self.vol**2) * wait / 2, self.vol**2 * wait, state
        >>> own = Lognormal(100, 0.05, 0.2)
    """

    factors: ClassVar[int] = 0
    smooth: ClassVar[bool] = False
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {**Model._ranks, "dividends": (0, 2)}
    """A number of the user's own may have that name."""

    def initial_state(self) -> Any:
        """Today's hidden factors, as a sequence of numbers."""
        return ()

    @abc.abstractmethod
    def step(self, state: Any, spot: Any, time: Any, dt: Any, normals: Any) -> tuple[Any, Any, Any]:
        """For one path from `time` on, for `dt` years: the mean and the variance of the normal change in the log
        spot, given the vector `normals`, and the next state. Leave rates and yields out of the mean."""

    def _declares(self, field: str) -> bool:
        """`smooth` speaks for all the fields."""
        return True

    def __check_init__(self) -> None:
        if missing := [name for name in _REQUIRED if name not in vars(self)]:
            raise InputError(f"{type(self).__name__} has no field {missing[0]}; declare it")

    def _rules(self) -> Iterator[Rule]:
        return super()._rules() if all(hasattr(self, name) for name in _REQUIRED) else iter(())

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        return self._resolved()._step(state, spot, span, hidden)

    def _resolved(self) -> Any:
        name = type(self).__name__
        model = jax.tree.map(lambda value: number(f"a field of {name}", value), self)
        model = model._with_drops()
        leaves, structure = jax.tree.flatten(model)
        shapes = [np.shape(leaf) for leaf in leaves]

        def first_state(*leaves: jax.Array) -> jax.Array:
            return jnp.asarray(jax.tree.unflatten(structure, leaves).initial_state(), float).reshape(-1)

        def step(state: jax.Array, *rest: jax.Array) -> tuple[jax.Array, ...]:
            mean, variance, after = jax.tree.unflatten(structure, rest[4:]).step(state, *rest[:4])
            results = zip((mean, variance, after), ((), (), state.shape), strict=True)
            return tuple(jnp.asarray(result, float).reshape(shape) for result, shape in results)

        first = trace_arrays(f"{name}.initial_state", first_state, shapes, "the model")
        shapes = [first.result_shape, (), (), (), (self.factors,), *shapes]
        stepper = trace_arrays(f"{name}.step", step, shapes, "a state, a spot, a time, a wait and a vector of normals")
        return _TracedModel(model, first, stepper, model.rate, model.dividend_yield, None, self.factors, self.smooth)


class _TracedModel(Model):
    """A `CustomModel` with its methods traced, so that they follow whatever they read, as a user's payoff does."""

    model: Any
    first_state: Traced
    stepper: Traced
    rate: Any
    dividend_yield: Any
    _variance_clock: VarianceClock | None
    factors: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    _differentiable: ClassVar[tuple[str, ...]] = ("model", "first_state", "stepper", "rate", "dividend_yield")

    spot = property(lambda self: self.model.spot)
    _pays_cash = property(lambda self: self.model._pays_cash)

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(exact_steps=False, scale_free=False, surely_martingale=False)

    def _dividends(self) -> jax.Array:
        return self.model._dividends()

    def _without_cash(self) -> Self:
        """The traced step reads every leaf, so the dividends stay as amounts of nothing."""
        unpaid = replaced(self.model, dividends=self._dividends().at[:, 1].set(0.0))
        return replaced(self, model=unpaid) if self._pays_cash else self

    def _described(self) -> str:
        return "a quanto of " * self._is_dragged + type(self.model).__name__

    def _dimensions(self, dates: int) -> int:
        return (self.factors + 1) * dates

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        changes = {"spot": spot, "rate": rate} | ({"vol": vol} if hasattr(self.model, "vol") else {})
        fields = {name: shifted(getattr(self.model, name), change) for name, change in changes.items()}
        return replaced(self, model=replaced(self.model, **fields), rate=shifted(self.rate, rate))

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if not self.smooth:
            return f"which cannot tell whether the steps of {self._described()} are smooth; set smooth = True if so"
        if derivative.times_by("model.vol") and not hasattr(self.model, "vol"):
            return f"but {self._described()} has no field vol; use sensitivities"
        return None

    def _prepared(self, end: Number) -> Self:
        detached = frozen(self)
        state, calm, dt = detached._initial_state(1)[:, 0], jnp.zeros(self.factors), frozen(1e-7 * end + 1e-12)

        def rate(times: jax.Array, spots: jax.Array) -> jax.Array:
            def one(time: jax.Array, spot: jax.Array) -> jax.Array:
                return detached.stepper.apply(state, spot, time, dt, calm, *jax.tree.leaves(detached.model))[1] / dt

            return jnp.nan_to_num(jnp.abs(jax.vmap(jax.vmap(one, (None, 0)), (0, None))(times, spots))).mean(axis=1)

        fields = [jnp.abs(jnp.ravel(leaf))[:256] for leaf in jax.tree.leaves(detached.model)]
        landmarks = jnp.concatenate([self.stepper.landmarks(), *fields])
        return replaced(self, _variance_clock=variance_clock_of(rate, self.spot, end, landmarks, self.stepper.may_jump))

    def _changes(self) -> jax.Array:
        return jnp.append(replaced(self.model, rate=0.0, dividend_yield=0.0)._changes(), super()._changes())

    def _initial_state(self, size: int) -> jax.Array:
        return jnp.tile(self.first_state.apply(*jax.tree.leaves(self.model))[0][:, None], (1, size))

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        count, times = self.factors + 1, frozen(times)
        own = brownian_motions(times, draws.strided(1), self.factors, count) if self.factors else None
        return Drivers(times[:, None], brownian_motions(times, draws, 1, count), (times, own))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        moves, (tick, rises) = span.end > span.start, hidden
        normals = spot[:0] if rises is None else rises * inverse_root(jnp.where(tick > 0, tick, 1.0))
        dt, fields = jnp.where(moves, span.end - span.start, 1.0), jax.tree.leaves(self.model)

        def one(state: Array, spot: Array, normals: Array) -> list[Array]:
            return self.stepper.apply(state, spot, span.start, dt, normals, *fields)

        mean, variance, after = jax.vmap(one, (1, 0, 1), [0, 0, 1])(state, spot[0], normals)
        variance = jnp.where(variance >= 0, variance, jnp.nan)[None]
        return Step(span.carry + mean[None] + 0 * variance, variance, variance, after).unless_empty(moves, state)
