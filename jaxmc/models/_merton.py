"""Merton's jump diffusion (1976)."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax

from jaxmc.core._autodiff import at_least, frozen
from jaxmc.core._inputs import Number, Rule, leaf, not_negative
from jaxmc.models._jumps import earlier_jumps, jump_counts, jump_exponent, jump_rules, widest_turn
from jaxmc.models._levy import Levy, Loadings
from jaxmc.models._model import Drivers
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import Draws


class Merton(Levy):
    """A lognormal spot with `jump_rate` jumps a year, whose logarithms are normal with `jump_mean` and `jump_vol`.

    Args:
        spot: today's price.
        rate: per year, continuously compounded; or a `TermStructure`, as the yield may also be.
        vol: the vol between jumps, as a fraction.
        jump_rate: the mean number of jumps in a year.
        jump_mean: the mean of a jump's logarithm, such as -0.1 for a fall of about 10%.
        jump_vol: its standard deviation.
        dividend_yield: per year, continuously compounded.
        proportional_dividends: (time, share) pairs, on which the spot drops by that share.
        dividends: (time, cash) pairs, on which the spot drops by that cash.

    Examples:
        >>> round(jm.reference.price(call, jm.Merton(100, 0.05, 0.2, 0.5, -0.1, 0.15)), 3)
        11.662
    """

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Number = leaf("vol")
    jump_rate: Number = leaf("jump_rate")
    jump_mean: Number = leaf("jump_mean")
    jump_vol: Number = leaf("jump_vol")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _factors: ClassVar[int] = 2
    _differentiable: ClassVar[tuple[str, ...]] = (
        "spot",
        "rate",
        "dividend_yield",
        "vol",
        "jump_rate",
        "jump_mean",
        "jump_vol",
    )

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(has_brownian_spot=True)

    def _rules(self) -> Iterator[Rule]:
        yield from (*super()._rules(), not_negative("vol", self.vol), *jump_rules(self))

    def _exponent(self, power: Number) -> jax.Array:
        return (power * self.vol) ** 2 / 2 + jump_exponent(self, power)

    def _widest_turn(self) -> Number:
        return widest_turn(self)

    def _loadings(self) -> Loadings:
        # A trace of diffusion gives every step the density that likelihood ratios need.
        return Loadings(self.jump_mean, at_least(self.vol, 1e-5) ** 2, self.jump_vol**2)

    def _divided(
        self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws
    ) -> tuple[jax.Array, jax.Array, Number]:
        part = earlier_jumps(total, before, after, draws.uniform(0))
        return part, total - part, 0.0

    def _drawn(self, times: jax.Array, draws: Draws, today: Number, enriched: bool) -> Drivers:
        counts, log_ratio, weight = jump_counts(self, times, draws.strided(1, 2), today, enriched)
        clock = frozen(at_least(self.vol, 1e-2) ** 2 * times[:, None] + self.jump_vol**2 * counts)
        return Drivers(clock, brownian_paths(clock, draws.strided(0, 2))[:, None], counts, log_ratio, weight)
