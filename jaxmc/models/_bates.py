"""Heston's variance with Merton's jumps (Bates 1996)."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._inputs import Number, Rule, leaf
from jaxmc.models._heston import SquareRootVariance
from jaxmc.models._jumps import jump_counts, jump_exponent, jump_rules, widest_turn
from jaxmc.models._model import Drivers, Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.sampling._samplers import Draws


class Bates(SquareRootVariance):
    """`Heston` with `jump_rate` jumps a year, whose logarithms are normal with `jump_mean` and `jump_vol`.

    Vega is by the root of `v0`.

    Args:
        spot: today's price. It and the next six are as for `Heston`.
        jump_rate: the mean number of jumps in a year.
        jump_mean: the mean of a jump's logarithm, such as -0.1 for a fall of about 10%.
        jump_vol: its standard deviation.
        dividend_yield: per year, continuously compounded; or a `TermStructure`.
        proportional_dividends: (time, share) pairs, on which the spot drops by that share.
        dividends: (time, cash) pairs, on which the spot drops by that cash.

    Examples:
        >>> round(jm.reference.price(call, jm.Bates(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7, 0.3, -0.1, 0.15)), 3)
        10.924
    """

    jump_rate: Number = leaf("jump_rate")
    jump_mean: Number = leaf("jump_mean")
    jump_vol: Number = leaf("jump_vol")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _differentiable: ClassVar[tuple[str, ...]] = (
        *SquareRootVariance._differentiable,
        "jump_rate",
        "jump_mean",
        "jump_vol",
    )
    _factors: ClassVar[int] = 3

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(continuous=False, has_equation=False)

    def _rules(self) -> Iterator[Rule]:
        yield from (*super()._rules(), *jump_rules(self))

    def _dimensions(self, dates: int) -> int:
        return super()._dimensions(dates + 1)

    def _drawn(self, times: Array, draws: Draws, today: Number, enriched: bool) -> Drivers:
        drivers = super()._drivers(times, draws.renumbered(lambda at: at + at // 2))
        counts, log_ratio, weight = jump_counts(self, times, draws.strided(2, 3), today, enriched)
        return drivers._replace(hidden=(drivers.hidden, counts), log_ratio=log_ratio, weight=weight)

    def _drivers(self, times: Array, draws: Draws, today: Number = 0.0) -> Drivers:
        return self._drawn(times, draws, today, False)

    def _enriched_drivers(self, times: Array, draws: Draws, today: Number) -> Drivers:
        return self._drawn(times, draws, today, True)

    def _driven_by(self, hidden: Any, brownian: Array | None) -> Any:
        return super()._driven_by(hidden[0], brownian), hidden[1]

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        step, jumps = super()._step(state, spot, span, hidden[0]), hidden[1][None]
        mean = step.mean + self.jump_mean * jumps - jump_exponent(self, 1.0) * (span.end - span.start)
        variance = self.jump_vol**2 * jumps
        return step._replace(mean=mean, variance=step.variance + variance, jumps=variance, jumped=jumps > 0)

    def _log_moment(self, power: Array, end: Number) -> Array:
        jumps = jump_exponent(self, power) - power * jump_exponent(self, jnp.ones(()))
        return super()._log_moment(power, end) + end * jumps

    def _widest_turn(self) -> Number:
        return widest_turn(self)
