"""The rough Bergomi model (Bayer, Friz and Gatheral 2016), as a Markov one (Abi Jaber and El Euch 2019).

The kernel is a sum of exponentials, and the variance's Brownian motion goes straight across each step. A step's
variance is set by the mean of the rough process over the step before. That keeps every pair of a move and a later
variance that makes the skew, but for the last step's. The roughness within a step is kept too: it loosens the spot's
tie to the variance by a known factor. So the error is nearly of first order in the step.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import at_least, inverse_root, safe_sqrt
from jaxmc.core._inputs import Number, Rule, epsilon, leaf, not_negative, replaced, tiniest
from jaxmc.core._platform import in_memory
from jaxmc.models._heston import StochasticVariance, decayed
from jaxmc.models._model import Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import TermStructure, integral, parameter_leaf, shifted, values_of

_SPACING = 1.4
_RATES = 0.02 * np.exp(_SPACING * np.arange(11))
"""With one for all slower and one for all faster, they give the kernel's integrals to 0.03% from hours to ten years."""
_FASTEST = 1e7
_HORIZONS = np.array([0.02, 0.2, 1.0])
"""An exercise rule goes by the rough process as it is expected so many years ahead."""


def kernel_of(hurst: Number) -> tuple[Float[Array, " factors"], Float[Array, " factors"]]:
    """The weights and the rates of exponentials that add up to `sqrt(2 H) t ** (H - 1/2)`: the trapezoid rule, in the
    log of the rate, for its Laplace transform. Each infinite tail of that sum is one term."""
    power = 0.5 - hurst
    unit = jnp.sqrt(2 * hurst) * _SPACING * jnp.exp(-jax.scipy.special.gammaln(1 + power))
    slow = _RATES[0] ** power * jnp.exp(-_SPACING * power) / (_SPACING * decayed(_SPACING * power))
    slow_rate = power * _RATES[0] ** (1 + power) / jnp.expm1(_SPACING * (1 + power)) / slow
    fast = _FASTEST * power * _RATES[-1] ** (power - 1) / jnp.expm1(_SPACING * (1 - power))
    weights = jnp.concatenate([slow[None], power * _RATES**power, fast[None]])
    return unit * weights, jnp.concatenate([slow_rate[None], _RATES, jnp.full(1, _FASTEST)])


class _Past(NamedTuple):
    """By path, the `factors`, and the rough process's `mean` over the last step. All paths share the `covariance` of
    the first, the `variance` of the second, and the `age` in years."""

    factors: Float[Array, "factors paths"]
    mean: Float[Array, " paths"]
    covariance: Float[Array, "factors factors"]
    variance: Float[Array, ""]
    age: Float[Array, ""]


class _Terms(NamedTuple):
    """Over a step: the forward `variance`. Each factor keeps the share
    `decay`, and gains `gain` times the draw. The mean is `weights` on the factors, plus `fresh` times the draw."""

    variance: Number
    decay: Float[Array, " factors"]
    gain: Float[Array, " factors"]
    weights: Float[Array, " factors"]
    fresh: Number


class RoughBergomi(StochasticVariance):
    """The variance is `variance * exp(eta * Y - eta**2 * t**(2 * hurst) / 2)`, where `Y` is a fractional process whose
    Brownian motion has the correlation `rho` with the spot's.

    Vega is by the root of `variance`.

    Args:
        spot: today's price.
        rate: per year, continuously compounded; or a `TermStructure`, as the yield may also be.
        variance: the forward variance, such as 0.04 for a vol of 20%; or a `TermStructure`.
        hurst: above 0 and at most 0.5. Equity vols have about 0.1.
        eta: the vol of the variance.
        rho: from -1 to 1.
        dividend_yield: per year, continuously compounded.
        proportional_dividends: (time, share) pairs, on which the spot drops by that share.
        dividends: (time, cash) pairs, on which the spot drops by that cash.

    Examples:
        >>> rough = jm.RoughBergomi(100, 0.03, variance=0.04, hurst=0.1, eta=1.6, rho=-0.75)
    """

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    variance: Any = parameter_leaf("variance")
    hurst: Number = leaf("hurst")
    eta: Number = leaf("eta")
    rho: Number = leaf("rho")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _vol_name: ClassVar[str] = "variance"
    _differentiable: ClassVar[tuple[str, ...]] = ("spot", "rate", "dividend_yield", "variance", "hurst", "eta", "rho")

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(smooth_vol=False)

    def _rules(self) -> Iterator[Rule]:
        yield from (
            *super()._rules(),
            not_negative("variance", values_of(self.variance)),
            not_negative("eta", self.eta),
        )
        yield Rule("hurst", self.hurst, (self.hurst > 0) & (self.hurst <= 0.5), "give one above 0 and at most 0.5")

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        moved = values_of(self.variance) + vol * (2 * safe_sqrt(values_of(self.variance)) + vol)
        variance = replaced(self.variance, values=moved) if isinstance(self.variance, TermStructure) else moved
        return replaced(self, spot=self.spot + spot, rate=shifted(self.rate, rate), variance=variance)

    def _moment(self, power: Number, end: Number) -> Array:
        """A rough figure: that of a lognormal spot."""
        return jnp.asarray(power * (power - 1) / 2 * integral(self.variance, 0.0, end))

    def _steps_needed(self, end: Number, periods: int) -> Number:
        """A step's variance comes a step late, which a short period feels."""
        return 8.0 * periods * (self.eta > 0)

    def _initial_state(self, size: int) -> _Past:
        count = len(_RATES) + 2
        return _Past(jnp.zeros((count, size)), jnp.zeros(size), jnp.zeros((count, count)), *jnp.zeros(2))

    def _regressors(self, state: _Past) -> Array:
        weights, rates = kernel_of(self.hurst)
        return jnp.exp(self.eta / 2 * (weights[None] * jnp.exp(-_HORIZONS[:, None] * rates[None])) @ state.factors)

    def _span(self, start: Number, end: Number) -> Span:
        (weights, rates), dt = kernel_of(self.hurst), jnp.where(end > start, end - start, 1.0)
        spans, root = rates * dt, jnp.sqrt(dt)
        mean, small = decayed(spans), spans < 1e-2
        fresh = jnp.where(small, 1 / 2 - spans / 6 * (1 - spans / 4), (1 - mean) / jnp.where(small, 1.0, spans))
        own = jnp.exp(-spans), root * mean, weights * mean, root * (weights @ fresh)
        return super()._span(start, end)._replace(terms=_Terms(integral(self.variance, start, end), *own))

    def _step(self, state: _Past, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        terms, (tick, _, rise) = span.terms, hidden
        normal = rise * inverse_root(jnp.maximum(tick, epsilon() ** 2))
        total = in_memory(terms.variance * jnp.exp(self.eta * (state.mean - self.eta * state.variance / 2)))[None]
        # The square of the vol's mean, over the variance's, within the step. Some of the spot's noise is always left.
        rough = jnp.maximum(state.age + (span.end - span.start) / 2, tiniest() ** 0.25) ** (2 * self.hurst)
        steady = jnp.exp(-(self.eta**2) / 4 * at_least(rough - state.variance, 0.0))
        tied = self.rho * jnp.sqrt(steady * (1 - 1e-4))
        after = _Past(
            terms.decay[:, None] * state.factors + terms.gain[:, None] * normal[None],
            terms.weights @ state.factors + terms.fresh * normal,
            jnp.outer(terms.decay, terms.decay) * state.covariance + jnp.outer(terms.gain, terms.gain),
            terms.weights @ state.covariance @ terms.weights + terms.fresh**2,
            state.age + span.end - span.start,
        )
        mean = span.carry + tied * safe_sqrt(total) * normal[None] - total / 2
        step = Step(mean, (1 - tied**2) * total, total, after).unless_empty(span.end > span.start, state)
        return step._replace(unresolved=(1 - steady) * step.diffusion)
