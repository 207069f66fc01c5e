"""Barrier curves."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, Rule, finite, increasing, leaf, numbers, positive, replaced
from jaxmc.core._tracing import Traced, trace
from jaxmc.formulas._normal import cdf


class Curve(Checked):
    @property
    def _may_jump_unannounced(self) -> bool:
        return False

    @abc.abstractmethod
    def __call__(self, t: Number) -> jax.Array: ...

    def _rules(self) -> Iterator[Rule]:
        return (finite(name, value) for name, value in vars(self).items())

    def _growth(self) -> Number:
        """The slope of the log level between jumps if it is constant, else `None`."""
        return None

    def _jumps(self) -> jax.Array:
        return jnp.zeros(0)

    def _shares(self) -> Number:
        """Each asset's level over the curve's."""
        return 1.0

    def _landmarks(self) -> jax.Array:
        """Times at which a feature too narrow for a regular grid would most likely be."""
        return jnp.zeros(0)


class Linear(Curve):
    """`level + slope * t`.

    Examples:
        >>> float(jm.curves.Linear(80, slope=10)(0.5))
        85.0
    """

    level: Number = leaf("level")
    slope: Number = leaf("slope")
    _differentiable: ClassVar[tuple[str, ...]] = ("level", "slope")

    def __call__(self, t: Number) -> jax.Array:
        return self.level + self.slope * jnp.asarray(t)


class Exponential(Curve):
    """`level * exp(growth * t)`.

    Examples:
        >>> round(float(jm.curves.Exponential(80, growth=0.05)(1.0)), 2)
        84.1
    """

    level: Number = leaf("level")
    growth: Number = leaf("growth")
    _differentiable: ClassVar[tuple[str, ...]] = ("level", "growth")

    def __call__(self, t: Number) -> jax.Array:
        return self.level * jnp.exp(self.growth * jnp.asarray(t))

    def _growth(self) -> Number:
        return self.growth


class Quadratic(Curve):
    """`level + slope * t + curvature * t**2`.

    Examples:
        >>> float(jm.curves.Quadratic(80, 30, curvature=-30)(0.5))
        87.5
    """

    level: Number = leaf("level")
    slope: Number = leaf("slope")
    curvature: Number = leaf("curvature")
    _differentiable: ClassVar[tuple[str, ...]] = ("level", "slope", "curvature")

    def __call__(self, t: Number) -> jax.Array:
        t = jnp.asarray(t)
        return self.level + t * (self.slope + self.curvature * t)


class BullSpread(Curve):
    """A smooth step: `level + rise * N(steepness * (t - centre))`, with N the normal distribution function.

    Examples:
        >>> round(float(jm.curves.BullSpread(80, rise=10, steepness=8, centre=0.4)(0.4)), 2)
        85.0
    """

    level: Number = leaf("level")
    rise: Number = leaf("rise")
    steepness: Number = leaf("steepness")
    centre: Number = leaf("centre")
    _differentiable: ClassVar[tuple[str, ...]] = ("level", "rise", "steepness", "centre")

    def __call__(self, t: Number) -> jax.Array:
        return self.level + self.rise * cdf(self.steepness * (jnp.asarray(t) - self.centre))


class LinearSine(Curve):
    """`level + slope * t + amplitude * sin(frequency * (t + shift))`.

    Examples:
        >>> round(float(jm.curves.LinearSine(79, 10, amplitude=5, frequency=15)(0.1)), 2)
        84.99
    """

    level: Number = leaf("level")
    slope: Number = leaf("slope")
    amplitude: Number = leaf("amplitude")
    frequency: Number = leaf("frequency")
    shift: Number = leaf("shift", default=0.0)
    _differentiable: ClassVar[tuple[str, ...]] = ("level", "slope", "amplitude", "frequency", "shift")

    def __call__(self, t: Number) -> jax.Array:
        t = jnp.asarray(t)
        return self.level + self.slope * t + self.amplitude * jnp.sin(self.frequency * (t + self.shift))


class _Points(Curve):
    times: Number
    levels: Number
    _sequences: ClassVar[tuple[str, ...]] = ("times", "levels")
    _differentiable: ClassVar[tuple[str, ...]] = ("times", "levels")

    def _rules(self) -> Iterator[Rule]:
        yield finite("times", self.times)
        yield increasing("times", self.times)
        yield positive("levels", self.levels)


class Steps(_Points):
    """A staircase that changes level at `times`: `levels[0]` before `times[0]`, `levels[1]` from then on, and so on.

    Examples:
        >>> float(jm.curves.Steps(times=[0.5], levels=[80, 90])(0.5))
        90.0
    """

    def __init__(self, times: Number, levels: Number) -> None:
        self.times, self.levels = numbers("times", times), numbers("levels", levels)
        if self.levels.shape[-1] != self.times.shape[-1] + 1:
            raise InputError(
                f"levels has {self.levels.shape[-1]} entries for {self.times.shape[-1]} times; give the times at which "
                "the level changes, and one more level than times"
            )

    def __call__(self, t: Number) -> jax.Array:
        return jnp.asarray(self.levels)[jnp.searchsorted(jnp.asarray(self.times), t, side="right")]

    def _growth(self) -> Number:
        return 0.0

    def _jumps(self) -> jax.Array:
        return jnp.asarray(self.times)


class Interpolated(_Points):
    """Straight lines through the points (`times`, `levels`), flat before the first and after the last.

    Examples:
        >>> float(jm.curves.Interpolated([0, 1], [80, 90])(0.25))
        82.5
    """

    def __init__(self, times: Number, levels: Number) -> None:
        self.times, self.levels = numbers("times", times), numbers("levels", levels)
        if self.levels.shape[-1] != self.times.shape[-1]:
            raise InputError(
                f"levels has {self.levels.shape[-1]} entries for {self.times.shape[-1]} times; give one level per time"
            )

    def __call__(self, t: Number) -> jax.Array:
        return jnp.interp(jnp.asarray(t, dtype=float), jnp.asarray(self.times), jnp.asarray(self.levels))

    def _landmarks(self) -> jax.Array:
        return jnp.asarray(self.times)


class _Flat(Curve):
    level: Number
    _differentiable: ClassVar[tuple[str, ...]] = ("level",)

    def __call__(self, t: Number) -> jax.Array:
        return jnp.full(jnp.shape(t), self.level, dtype=float)

    def _rules(self) -> Iterator[Rule]:
        return iter(())

    def _growth(self) -> Number:
        return 0.0


class _ByAsset(_Flat):
    """A flat level for each asset. The curve is their mean."""

    _sequences: ClassVar[tuple[str, ...]] = ("level",)

    def __call__(self, t: Number) -> jax.Array:
        return jnp.full(jnp.shape(t), jnp.mean(self.level), dtype=float)

    def _shares(self) -> Number:
        return self.level / jnp.mean(self.level)


class _UserCurve(Curve):
    function: Traced
    _differentiable: ClassVar[tuple[str, ...]] = ("function",)

    @property
    def _may_jump_unannounced(self) -> bool:
        return self.function.may_jump

    def __call__(self, t: Number) -> jax.Array:
        return self.function(t)

    def _rules(self) -> Iterator[Rule]:
        return iter(())

    def _landmarks(self) -> jax.Array:
        return self.function.landmarks()


def _read_later(function: Callable[..., Any], elapsed: Number, t: Number) -> jax.Array:
    return function(t + elapsed)


def later(term: Any, elapsed: float) -> Any:
    """A level, a curve or a function of time, on a clock that starts so much later."""
    if isinstance(term, _Points):
        return replaced(term, times=term.times - elapsed)
    if isinstance(term, Exponential):
        return replaced(term, level=term.level * np.exp(term._growth() * elapsed))
    return jax.tree_util.Partial(_read_later, term, np.float64(elapsed)) if callable(term) and elapsed else term


def as_curve(name: str, barrier: Number | Callable[..., Any] | None) -> Curve | None:
    if barrier is None or isinstance(barrier, Curve):
        return barrier
    if callable(barrier):
        return _UserCurve(trace(name, barrier))
    return _ByAsset(barrier) if jnp.ndim(barrier) else _Flat(barrier)
