"""Payoffs, which say what is paid as a function of the spot: their protocol, cash, and a user's function."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc.contracts._description import Roughness, Trigger
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, Rule, finite, leaf, replaced
from jaxmc.core._tracing import Traced, as_pytree, trace
from jaxmc.formulas._lognormal import Lognormal, affine_mean, sampled_mean

SPREADS = ", unless it is for a spread: an OnBasket with a negative weight"


class Payoff(Checked):
    """Call a payoff with a spot, or an array of spots, to get the amount paid."""

    _exact_mean: ClassVar[bool] = True
    _jumps: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, spot: Number) -> jax.Array: ...

    @abc.abstractmethod
    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array: ...

    def _mean(
        self, forward: Number, variance: Number, uniform: Number = None, low: Number = None, high: Number = None
    ) -> jax.Array:
        """The expected payoff of a lognormal spot, counting spots from `low` to `high` only.

        Without `_exact_mean` this is an unbiased estimate that needs `uniform`.
        """
        certain = variance <= 0
        sure = self(forward)
        if low is not None:
            sure = jnp.where(forward >= low, sure, 0.0)
        if high is not None:
            sure = jnp.where(forward <= high, sure, 0.0)
        law = Lognormal(*jnp.broadcast_arrays(forward, jnp.sqrt(jnp.where(certain, 1.0, variance))))
        return jnp.where(certain, sure, self._mean_under(law, low, high, uniform))

    def _resolved(self, assets: tuple[int, ...]) -> "Payoff":
        """The payoff as the methods expect it, under a model whose spot has this shape."""
        if assets:
            raise InputError(
                f"spot has shape {assets}, which means several assets, but the payoff is a {type(self).__name__} on "
                "one; wrap it in OnMax, OnMin or OnBasket, or use jax.vmap to price a batch"
            )
        return self

    @property
    def _may_jump(self) -> bool:
        return self._jumps

    @property
    def _roughness(self) -> Roughness:
        return Roughness.JUMPS if self._may_jump else Roughness.KINKS

    def _triggers(self, spot: Number) -> list[Trigger]:
        """Where the payoff is known to kink or jump."""
        return []

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        """The amount paid at a spot that has `reached` those triggers, whatever rounding says."""
        return self(spot)

    def _after_drop(self, cash: Number) -> "Payoff":
        """The payoff as a function of the spot just before it drops by `cash`, for spots above `cash`."""
        return _Dropped(self, cash)

    def _support(self) -> tuple[Number, Number]:
        """The spots outside which nothing is paid; `None` is no bound."""
        return None, None

    def _line(self) -> tuple[Number, Number] | None:
        """The shares and the cash that are paid on the support, if the payoff is a straight line there."""
        return None

    def _paid(self, spot: Number) -> jax.Array:
        """The payoff at a spot known to lie in the support, even if rounding has put it just outside."""
        return self(spot)

    def _size(self, spot: Number) -> jax.Array:
        """The payoff plus its change for a relative change of one in the spot: the scale of its rounding error."""
        paid, change = jax.jvp(self, (jnp.asarray(spot),), (jnp.asarray(spot),))
        return frozen(jnp.abs(paid) + jnp.nan_to_num(jnp.abs(change), posinf=0.0))

    def _growth(self) -> Number:
        """The power of the spot that the payoff grows like."""
        return 0.0

    def _tail_growth(self) -> Number:
        """The power of the spots that bounds the payoff, or `None` if that is not known."""
        return self._growth()

    def _spot_rules(self) -> Iterator[Rule]:
        """Conditions for a payoff of something that is never negative, as a spot is and a spread is not."""
        return iter(())


class Cash(Payoff):
    """Pays `amount` whatever the spot.

    Args:
        amount: in the price's units.

    Examples:
        >>> round(jm.reference.price(jm.European(jm.Cash(100), 1), model), 3)
        95.123
    """

    amount: Number = leaf("amount")
    _differentiable: ClassVar[tuple[str, ...]] = ("amount",)

    def _rules(self) -> Iterator[Rule]:
        yield finite("amount", self.amount)

    def __call__(self, spot: Number) -> jax.Array:
        return jnp.full(jnp.shape(spot), self.amount, dtype=float)

    def _after_drop(self, cash: Number) -> Payoff:
        return self

    def _line(self) -> tuple[Number, Number]:
        return 0.0, self.amount

    @property
    def _roughness(self) -> Roughness:
        return Roughness.SMOOTH

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return affine_mean(law, None, self.amount, low, high)


class FlooredShare(Payoff):
    """Pays `max(share * (spot - drop), floor)`."""

    share: Number
    floor: Number
    drop: Number = 0.0

    def __call__(self, spot: Number) -> jax.Array:
        return jnp.maximum(self.share * (spot - self.drop), self.floor)

    def _after_drop(self, cash: Number) -> Payoff:
        return replaced(self, drop=cash)

    def _tail_growth(self) -> Number:
        return 1.0

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        held, cost = self.share > 0, self.floor + self.share * self.drop
        switch = cost / jnp.where(held, self.share, 1.0)
        upside = affine_mean(law, self.share, -cost, switch if low is None else jnp.maximum(low, switch), high)
        return affine_mean(law, None, self.floor, low, high) + jnp.where(held, upside, 0.0)


class Sampled(Payoff):
    """A payoff with no formula for its mean."""

    _exact_mean: ClassVar[bool] = False

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return sampled_mean(law, self, low, high, uniform)

    def _tail_growth(self) -> Number:
        return None


class UserPayoff(Sampled):
    function: Traced
    _differentiable: ClassVar[tuple[str, ...]] = ("function",)

    def __call__(self, spot: Number) -> jax.Array:
        return self.function(spot)

    @property
    def _may_jump(self) -> bool:
        return self.function.may_jump


class _Dropped(Sampled):
    payoff: Payoff
    cash: Number

    def __call__(self, spot: Number) -> jax.Array:
        return self.payoff(jnp.maximum(spot - self.cash, 0.0))


def spot_rules(payoff: Any) -> Iterator[Rule]:
    return payoff._spot_rules() if isinstance(payoff, Payoff) else iter(())


def stored_payoff(payoff: Any) -> Callable[..., Any]:
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(f"payoff is {payoff!r}; give a payoff such as Call(100), or a JAX function of the spot")
    return payoff if isinstance(payoff, Payoff) else as_pytree(payoff)


def as_payoff(payoff: Callable[..., Any], assets: tuple[int, ...] = ()) -> Payoff:
    """`assets` is the shape of the model's spot."""
    return payoff._resolved(assets) if isinstance(payoff, Payoff) else UserPayoff(trace("payoff", payoff, assets))
