"""Parameters that change with time."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._curves import Steps
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Checked,
    Number,
    Rule,
    arrays_for,
    enforce,
    finite,
    increasing,
    number,
    numbers,
    positive,
    replaced,
)


class TermStructure(Checked):
    """A rate, yield or vol that is `values[0]` before `times[0]`, `values[1]` from then on, and so on.

    These are forward values, each for its own period, and there is one more of them than there are times. On several
    assets, `values` may have a row for each.

    Args:
        times: in years, in rising order.
        values: fractions per year, such as 0.03.

    Examples:
        >>> rising = jm.TermStructure([0.5], [0.04, 0.06])
        >>> round(jm.reference.price(call, jm.BlackScholes(100, rising, 0.2)), 3)
        10.451
    """

    times: Number
    values: Number
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"times": (1,), "values": (1, 2)}
    _differentiable: ClassVar[tuple[str, ...]] = ("times", "values")

    def __init__(self, times: Number, values: Number) -> None:
        self.times, self.values = numbers("times", times), numbers("values", values)
        if self.values.shape[-1] != self.times.shape[-1] + 1:
            raise InputError(
                f"values has {self.values.shape[-1]} entries for {self.times.shape[-1]} times; give the times at which "
                "the value changes, and one more value than times"
            )

    @classmethod
    def from_zero_rates(cls, times: Number, rates: Number) -> "TermStructure":
        """Flat forward rates through continuously compounded zero `rates` to `times`. The last goes on for ever."""
        times, rates = numbers("times", times), numbers("rates", rates)
        if times.ndim > 1 or rates.shape[-1] != len(times):
            raise InputError(f"rates has shape {rates.shape}, and times {times.shape}; give one rate for each time")
        enforce([positive("times", times), increasing("times", times), finite("rates", rates)])
        enforce([Rule("rates", rates, abs(rates) < 1, "give a fraction, such as 0.03 for 3%")])
        xp = arrays_for(times, rates)
        spans = xp.broadcast_to(times, rates.shape)
        forwards = xp.diff(rates * spans, prepend=0.0) / xp.diff(spans, prepend=0.0)
        return cls(times, xp.concatenate([forwards, forwards[..., -1:]], axis=-1))

    def __call__(self, t: Number) -> jax.Array:
        return jnp.asarray(self.values)[..., jnp.searchsorted(jnp.asarray(self.times), t, side="right")]

    def _rules(self) -> Iterator[Rule]:
        yield positive("times", self.times)
        yield increasing("times", self.times)


class Merged(TermStructure):
    """A sum of several, whose times may repeat."""

    def _rules(self) -> Iterator[Rule]:
        yield positive("times", self.times)


def parameter(name: str, value: Any) -> Any:
    """A float leaf or a `TermStructure`."""
    if isinstance(value, Steps):
        return TermStructure(value.times, value.levels)
    return value if isinstance(value, TermStructure) else number(name, value)


def parameter_leaf(name: str, **options: Any) -> Any:
    return eqx.field(converter=lambda value: parameter(name, value), **options)


def values_of(parameter: Any) -> Number:
    return parameter.values if isinstance(parameter, TermStructure) else parameter


def shifted(parameter: Any, change: Number) -> Any:
    if isinstance(parameter, TermStructure):
        values = (
            parameter.values + change if not np.ndim(change) else jnp.atleast_2d(parameter.values) + change[:, None]
        )
        return replaced(parameter, values=values)
    return parameter + change


def summed(terms: Sequence[tuple[Number, Any]]) -> Any:
    """The sum of parameters, each times a weight. Any drops must be in the first."""
    curves = [one for _, one in terms if isinstance(one, TermStructure)]
    xp = arrays_for(*jax.tree.leaves(terms))
    if not curves:
        return sum(weight * one for weight, one in terms)
    times = xp.sort(xp.concatenate([curve.times for curve in curves]))

    def by_piece(one: Any) -> Number:
        if not isinstance(one, TermStructure):
            return xp.asarray(one)[..., None]
        return xp.asarray(one.values)[..., xp.searchsorted(xp.asarray(one.times), xp.append(0.0, times), side="right")]

    values: Any = sum(
        xp.atleast_2d(xp.asarray(weight)[..., None]) * xp.atleast_2d(by_piece(one)) for weight, one in terms
    )
    kind = curves[0] if type(curves[0]) is not TermStructure else object.__new__(Merged)
    return replaced(kind, times=times, values=xp.squeeze(values, 0) if len(values) == 1 else values)


def rate_rules(name: str, parameter: Any) -> Iterator[Rule]:
    yield finite(name, values_of(parameter))


def value_at(parameter: Any, time: Number) -> Number:
    return parameter(time) if isinstance(parameter, TermStructure) else parameter


def integral(parameter: Any, start: Number, end: Number, power: int = 1) -> Number:
    """The integral of the parameter, raised to `power`."""
    if not isinstance(parameter, TermStructure):
        return parameter**power * (end - start)
    if jnp.ndim(parameter.values) == 2:
        return jax.vmap(lambda row: integral(replaced(parameter, values=row), start, end, power))(parameter.values)
    xp = arrays_for(parameter.times, parameter.values, start, end)
    starts, values = xp.append(0.0, parameter.times), xp.asarray(parameter.values) ** power
    # An end that falls on a change belongs to the piece before it, and a start to the piece after.
    if not (jnp.ndim(start) or jnp.ndim(end)):
        # A sum over the pieces is one kernel to compile, where the searches below are a dozen.
        ends = xp.append(parameter.times, np.inf)
        overlaps = xp.where(end <= ends, end, ends) - xp.where(start >= starts, start, starts)
        return xp.sum(values * xp.where((start < ends) & ((end > starts) | (start >= starts)), overlaps, 0.0))
    totals = xp.append(0.0, xp.cumsum(values[:-1] * xp.diff(starts)))
    first = xp.searchsorted(starts[1:], start, side="right")
    last = xp.maximum(xp.searchsorted(starts[1:], end, side="left"), first)
    across = (
        totals[last] + values[last] * (end - starts[last]) - totals[first] - values[first] * (start - starts[first])
    )
    return xp.where(first == last, values[first] * (end - start), across)
