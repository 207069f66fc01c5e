"""The base for a contract of the user's own."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmc.contracts._description import Date, Description, Flow, Roughness, Trigger
from jaxmc.contracts._flows import Flows, right_before_the_end
from jaxmc.core._autodiff import frozen
from jaxmc.core._discontinuities import dependents, may_jump, may_kink
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, choice, finite, numbers, replaced
from jaxmc.core._tracing import Traced, trace_arrays

_SIGNS = {"holder": 1.0, "issuer": -1.0}


class CustomContract(Flows):
    """Subclass it, with `dates` and any other terms as fields, and write `pay`.

    Wherever the cash or the state jumps as the spot moves, state the level in `triggers` and go by `reached`. The
    engine then integrates over each trigger and does the discounting, so the price is smooth and its derivatives are
    right. Set `right` to "holder" or "issuer", and write `exercise_value`, for a right to end the contract early.

    Examples:
        >>> class Coupons(jm.CustomContract):
        ...     dates: list
        ...
        ...     def triggers(self, date, state, spot):
        ...         return [(spot, 90.0)]
        ...
        ...     def pay(self, date, state, spot, reached):
        ...         return jm.Flow(jnp.where(reached[0], 2.0, 0.0))
        >>> note = Coupons([0.5, 1])
    """

    right: ClassVar[str | None] = None

    def exercise_value(self, date: Date, state: PyTree, spot: Array) -> Number:
        """What the holder gets if the right is used, after the flows of a date before the last; NaN for no right."""
        raise InputError(f"{type(self).__name__} has a right, but no method exercise_value; write it")

    def _declares(self, field: str) -> bool:
        """The traced methods show what is safe."""
        return True

    def _dates(self) -> Number:
        if not hasattr(self, "dates"):
            raise InputError(f"{type(self).__name__} has no field dates; declare it")
        return numbers("dates", super()._dates())

    def _resolved(self, assets: tuple[int, ...] = ()) -> Any:
        name = type(self).__name__
        own = replaced(self, **{field: _as_array(value) for field, value in vars(self).items()})
        sign = None if self.right is None else _SIGNS[choice(f"{name}.right", self.right, _SIGNS)]
        first, structure = jax.tree.flatten(own.initial_state())
        kinds = [jnp.bool_ if jnp.result_type(leaf) == jnp.bool_ else float for leaf in first]
        shapes = [(), (), assets, *map(jnp.shape, first)]

        def traced(method: str, last: bool, flat: Callable[[Any, list[Array]], list[Any]], count: int = 0) -> Traced:
            def function(index: Array, time: Array, spot: Array, *rest: Array) -> list[Array]:
                state = [jnp.asarray(leaf, kind) for leaf, kind in zip(rest, kinds, strict=False)]
                terms = Date(index.astype(jnp.int32), time, last), jax.tree.unflatten(structure, state), spot
                flags = [[flag > 0 for flag in rest[len(state) :]]] if method == "pay" else []
                return [jnp.asarray(x, float) for x in flat(getattr(own, method)(*terms, *flags), state)]

            return trace_arrays(f"{name}.{method}", function, shapes + [()] * count, "a date, a state and a spot")

        def of_triggers(found: Any, _: list[Array]) -> list[Any]:
            listed = isinstance(found, list | tuple) and all(isinstance(x, list | tuple) and len(x) == 2 for x in found)
            if not listed or any(jnp.ndim(x) for pair in found for x in pair):
                raise InputError(f"{name}.triggers must return a list of pairs of numbers: (measure, level)")
            return [x for pair in found for x in pair]

        def of_flow(flow: Any, state: list[Array]) -> list[Any]:
            if not isinstance(flow, Flow) or jnp.ndim(flow.cash) or jnp.ndim(flow.ends):
                raise InputError(f"{name}.pay must return a Flow, with one number each for cash and ends")
            shape: Any
            after, shape = (state, structure) if flow.state is None else jax.tree.flatten(flow.state)
            if shape != structure or list(map(jnp.shape, after)) != shapes[3:]:
                raise InputError(f"{name}.pay returns a state that is not shaped like that of initial_state")
            return [flow.cash, flow.ends, *after]

        def of_amount(amount: Any, _: list[Array]) -> list[Any]:
            if jnp.ndim(amount):
                raise InputError(f"{name}.exercise_value must return one number")
            return [amount]

        levels = [traced("triggers", last, of_triggers) for last in (False, True)]
        flows = [traced("pay", last, of_flow, len(levels[last].program.jaxpr.out_avals) // 2) for last in (False, True)]
        amount = None if sign is None else traced("exercise_value", False, of_amount)
        moving = _moving_parts(name, flows[0], len(first))
        roughness = _roughness_of(levels, flows, amount, moving)
        state = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, float) for leaf in first]
        return _TracedContract(self._dates(), state, levels, flows, amount, name, assets, sign, roughness, bool(moving))


def _as_array(value: Any) -> Any:
    """Lists and arrays of numbers become JAX arrays, so that a date's index can pick from them."""
    listed = isinstance(value, list | tuple | range) and all(
        isinstance(x, int | float | np.number | Array) for x in value
    )
    return jnp.asarray(value) if listed or isinstance(value, np.ndarray) else value


def _sources(function: Traced, parts: Sequence[int]) -> list[Any]:
    """The spot and those parts of the state, among the inputs of a traced method."""
    inputs = function.program.jaxpr.jaxpr.invars[len(function.numbers) :]
    return [inputs[2], *(inputs[3 + part] for part in parts)]


def _moving_parts(name: str, pay: Traced, size: int) -> list[int]:
    """Those of the state that come to depend on the spot."""
    jaxpr, moving = pay.program.jaxpr.jaxpr, list[int]()
    if dependents(jaxpr, _sources(pay, ()))[1]:
        raise InputError(
            f"{name}.pay ends the contract by the spot itself; state the level in triggers, and use reached"
        )
    for _ in range(size):
        moving = [part for part, moves in enumerate(dependents(jaxpr, _sources(pay, moving))[2:]) if moves]
    return moving


def _roughness_of(levels: list[Traced], flows: list[Traced], amount: Traced | None, moving: list[int]) -> Roughness:
    """Follows the spot through the methods, and through the `moving` parts of the state."""
    functions = [(x.program.jaxpr.jaxpr, _sources(x, moving)) for x in (*levels, *flows, amount) if x is not None]
    if any(may_jump(jaxpr, dict.fromkeys(inputs, frozenset())) for jaxpr, inputs in functions):
        return Roughness.JUMPS
    return Roughness.KINKS if any(may_kink(*function) for function in functions) else Roughness.SMOOTH


class _TracedContract(Flows):
    """A `CustomContract` with its methods traced, so that they follow whatever they read, as a user's payoff does.

    `levels` and `flows` each hold the function for earlier dates, and that for the last.
    """

    dates: Number
    state: list[Number]
    levels: list[Traced]
    flows: list[Traced]
    amount: Traced | None
    name: str = eqx.field(static=True)
    assets: tuple[int, ...] = eqx.field(static=True)
    sign: float | None = eqx.field(static=True)
    roughness: int = eqx.field(static=True, converter=int)
    remembers_spots: bool = eqx.field(static=True)
    _differentiable: ClassVar[tuple[str, ...]] = ("dates", "state", "levels", "flows", "amount")

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return self

    @property
    def _right(self) -> float | None:
        return self.sign if len(self.dates) > 1 else None

    @property
    def _roughness(self) -> Roughness:
        return Roughness(self.roughness)

    @property
    def _most_states(self) -> int:
        return 0 if self.remembers_spots else sys.maxsize if self.state else 1

    def initial_state(self) -> PyTree:
        return self.state

    def triggers(self, date: Date, state: PyTree, spot: Array) -> Sequence[Trigger]:
        found = self.levels[date.last].apply(date.index, date.time, spot, *state)
        return list(zip(found[::2], found[1::2], strict=True))

    def pay(self, date: Date, state: PyTree, spot: Array, reached: Sequence[Array]) -> Flow:
        cash, ends, *after = self.flows[date.last].apply(date.index, date.time, spot, *state, *reached)
        return Flow(cash, after, ends > 0)

    def _description(self, exercise_dates: Array | None = None) -> Description:
        if self.amount is None or self._right is None:
            return super()._description()
        value = self.amount.apply

        def amount(date: Date, state: PyTree, spot: Array, _: Number) -> Array:
            return value(date.index, date.time, spot, *state)[0]

        right = right_before_the_end(self._right, self.dates, amount, jnp.ones(self.assets))
        return super()._description()._replace(right=right._replace(scale=None))

    def _spot_rules(self, spot: Number) -> Iterator[Rule]:
        """A measure that does not scale with the spots would be integrated wrongly."""
        detached, spot = frozen(
            (self, spot * (1 + 0.1 * jnp.sin(jnp.arange(jnp.size(spot)) + 1.0).reshape(self.assets)))
        )
        for last, indices in ((False, jnp.arange(len(self.dates) - 1)), (True, jnp.array([len(self.dates) - 1]))):

            def at(scale: Array, change: float, last: bool = last, indices: Array = indices) -> Array:
                def on(index: Array) -> Array:
                    date, state = (
                        Date(index, jnp.asarray(detached.dates)[index], last),
                        [x + change for x in detached.state],
                    )
                    return jnp.array(detached.triggers(date, state, scale * spot)).reshape(-1, 2)

                return jax.vmap(on)(indices)

            scales = jnp.array([1.0, 0.37, 2.9])
            # A state that starts at zero could hide a term that does not scale.
            found = jnp.stack([jax.vmap(at, (0, None))(scales, change) for change in (0.0, 0.61)], axis=-2)
            measures, levels = found[..., 0] / scales.reshape(-1, 1, 1, 1), found[..., 1]
            apart = (jnp.abs(measures - measures[:1]) > 1e-4 * jnp.abs(measures[:1])) | (levels > levels[:1])
            apart |= levels < levels[:1]
            mend = "a measure must double when the spots do, and a level must not depend on them"
            yield finite(f"{self.name}.triggers: a measure", measures[..., 0].sum())
            yield Rule(f"{self.name}.triggers: the share that scale", 1 - apart.mean(), ~apart.any(), mend)
            if self.assets:
                tilts = 1e4 ** jnp.eye(self.assets[0])
                sides = jax.vmap(at, (0, None))(jnp.concatenate([tilts, 1 / tilts]), 0.0)[..., 0] >= 0
                blind = sides.any(axis=0) & ~sides.all(axis=0) & (levels[0, ..., 0] == 0)
                mend = "no common move of the spots takes a spread across zero, so compare the spots in pay instead"
                yield Rule(f"{self.name}.triggers: the count of spreads at zero", blind.sum(), ~blind.any(), mend)
