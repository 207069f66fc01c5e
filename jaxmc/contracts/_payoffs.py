"""Payoffs: what is paid, as a function of the spot."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc.contracts._description import Roughness, Trigger
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, Rule, finite, increasing, leaf, numbers, positive, replaced
from jaxmc.core._tracing import Traced, as_pytree, trace
from jaxmc.formulas._lognormal import Lognormal, affine_mean, power_mean, sampled_mean

_SPREADS = ", unless it is for a spread: an OnBasket with a negative weight"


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


class Struck(Payoff):
    strike: Number = leaf("strike")
    _sign: ClassVar[float]
    _differentiable: ClassVar[tuple[str, ...]] = ("strike",)

    def _rules(self) -> Iterator[Rule]:
        yield finite("strike", self.strike)

    def _spot_rules(self) -> Iterator[Rule]:
        yield Rule("strike", self.strike, self.strike >= 0, f"give zero or more{_SPREADS}")

    def _after_drop(self, cash: Number) -> Payoff:
        return replaced(self, strike=self.strike + cash)

    @property
    def _roughness(self) -> Roughness:
        return Roughness.KINKS if self._line() is None else Roughness.SMOOTH

    def _triggers(self, spot: Number) -> list[Trigger]:
        return [(-self._sign * spot, -self._sign * self.strike)]

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        return jnp.where(reached[0], 0.0, self._paid(spot))

    def _excess(self, spot: Number) -> jax.Array:
        return self._sign * (jnp.asarray(spot) - self.strike)

    def _support(self) -> tuple[Number, Number]:
        return (self.strike, None) if self._sign > 0 else (None, self.strike)

    def _paying(self, low: Number, high: Number) -> tuple[Number, Number]:
        if self._sign > 0:
            return self.strike if low is None else jnp.where(low > self.strike, low, self.strike), high
        return low, self.strike if high is None else jnp.where(high < self.strike, high, self.strike)


class Vanilla(Struck):
    def __call__(self, spot: Number) -> jax.Array:
        return jnp.maximum(self._excess(spot), 0.0)

    def _paid(self, spot: Number) -> jax.Array:
        return self._excess(spot)

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return affine_mean(law, self._sign, -self._sign * self.strike, *self._paying(low, high))

    def _growth(self) -> Number:
        return float(self._sign > 0)

    def _line(self) -> tuple[Number, Number]:
        return self._sign, -self._sign * self.strike

    def _opposite(self) -> "Vanilla":
        return (Put if self._sign > 0 else Call)(self.strike)


class Call(Vanilla):
    """Pays `max(spot - strike, 0)`.

    Args:
        strike: in the spot's units.

    Examples:
        >>> float(jm.Call(100)(112.0))
        12.0
    """

    _sign: ClassVar[float] = 1.0


class Put(Vanilla):
    """Pays `max(strike - spot, 0)`.

    Args:
        strike: in the spot's units.

    Examples:
        >>> float(jm.Put(100)(91.0))
        9.0
    """

    _sign: ClassVar[float] = -1.0


class _Power(Struck):
    power: Number = leaf("power")
    _differentiable: ClassVar[tuple[str, ...]] = ("strike", "power")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield positive("power", self.power)

    def _spot_rules(self) -> Iterator[Rule]:
        yield Rule("strike", self.strike, self.strike > 0, f"give a number above zero{_SPREADS}")

    def __call__(self, spot: Number) -> jax.Array:
        excess = self._excess(spot)
        return jnp.where(excess > 0, jnp.where(excess > 0, excess, 1.0) ** self.power, 0.0)

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return power_mean(law, self._sign, self.strike, self.power, low, high)

    def _growth(self) -> Number:
        return self.power if self._sign > 0 else 0.0


class PowerCall(_Power):
    """Pays `max(spot - strike, 0) ** power`.

    Args:
        strike: in the spot's units.
        power: above zero.

    Examples:
        >>> float(jm.PowerCall(100, 0.5)(116.0))
        4.0
    """

    _sign: ClassVar[float] = 1.0


class PowerPut(_Power):
    """Pays `max(strike - spot, 0) ** power`.

    Args:
        strike: in the spot's units.
        power: above zero.

    Examples:
        >>> float(jm.PowerPut(100, 2)(97.0))
        9.0
    """

    _sign: ClassVar[float] = -1.0


class Digital(Struck):
    cash: Number = leaf("cash", default=1.0)
    _jumps: ClassVar[bool] = True
    _differentiable: ClassVar[tuple[str, ...]] = ("strike", "cash")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield finite("cash", self.cash)

    def __call__(self, spot: Number) -> jax.Array:
        return jnp.where(self._excess(spot) > 0, self.cash, 0.0)

    def _paid(self, spot: Number) -> jax.Array:
        return jnp.full(jnp.shape(spot), self.cash, dtype=float)

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return affine_mean(law, None, self.cash, *self._paying(low, high))

    def _line(self) -> tuple[Number, Number]:
        return 0.0, self.cash

    def _opposite(self) -> "Digital":
        return (DigitalPut if self._sign > 0 else DigitalCall)(self.strike, self.cash)


class DigitalCall(Digital):
    """Pays `cash` if the spot is above `strike`.

    Args:
        strike: in the spot's units.
        cash: the amount paid.

    Examples:
        >>> float(jm.DigitalCall(100, cash=5)(101.0))
        5.0
    """

    _sign: ClassVar[float] = 1.0


class DigitalPut(Digital):
    """Pays `cash` if the spot is below `strike`.

    Args:
        strike: in the spot's units.
        cash: the amount paid.

    Examples:
        >>> float(jm.DigitalPut(100, cash=5)(101.0))
        0.0
    """

    _sign: ClassVar[float] = -1.0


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


class Piecewise(Sampled):
    """Pays `pieces[0]` of a spot below `levels[0]`, `pieces[1]` from there to `levels[1]`, and so on.

    Each piece is a payoff or a continuous JAX function. Unlike a jump written with `jnp.where`, one at a level is seen
    by derivatives with respect to that level.

    Args:
        levels: spots, in rising order.
        pieces: one more than there are levels.

    Examples:
        >>> float(jm.Piecewise([110], [jm.Call(100), jm.Cash(3)])(120.0))
        3.0
    """

    levels: Number
    pieces: tuple[Any, ...]
    _jumps: ClassVar[bool] = True
    _sequences: ClassVar[tuple[str, ...]] = ("levels",)
    _differentiable: ClassVar[tuple[str, ...]] = ("levels", "pieces")

    def __init__(self, levels: Number, pieces: Sequence[Any]) -> None:
        self.levels = numbers("levels", levels)
        if not isinstance(pieces, list | tuple) or len(pieces) != self.levels.shape[-1] + 1:
            raise InputError(f"pieces is {pieces!r}; give a list of payoffs, with one more of them than levels")
        self.pieces = tuple(map(stored_payoff, pieces))

    def _rules(self) -> Iterator[Rule]:
        yield finite("levels", self.levels)
        yield increasing("levels", self.levels)._replace(mend="it must be above the level before it")

    def _spot_rules(self) -> Iterator[Rule]:
        yield Rule("levels", self.levels, self.levels > 0, f"give a number above zero{_SPREADS}")
        for piece in self.pieces:
            yield from spot_rules(piece)

    def _resolved(self, assets: tuple[int, ...]) -> Payoff:
        return replaced(super()._resolved(assets), pieces=tuple(map(as_payoff, self.pieces)))

    def __call__(self, spot: Number) -> jax.Array:
        paid = self.pieces[0](spot)
        for level, piece in zip(self.levels, self.pieces[1:], strict=True):
            paid = jnp.where(spot >= level, piece(spot), paid)
        return paid

    @property
    def _roughness(self) -> Roughness:
        return max(piece._roughness for piece in self.pieces)

    def _triggers(self, spot: Number) -> list[Trigger]:
        return [*((spot, level) for level in self.levels), *(x for piece in self.pieces for x in piece._triggers(spot))]

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        paid, flags = jnp.zeros(()), iter(reached[len(self.levels) :])
        for beyond, piece in zip((True, *reached), self.pieces, strict=False):
            paid = jnp.where(beyond, piece._between(spot, [next(flags) for _ in piece._triggers(spot)]), paid)
        return paid

    def _after_drop(self, cash: Number) -> Payoff:
        return replaced(self, levels=self.levels + cash, pieces=tuple(piece._after_drop(cash) for piece in self.pieces))

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        levels = self.levels if low is None else jnp.where(self.levels > low, self.levels, low)
        edges = [low, *(levels if high is None else jnp.where(levels < high, levels, high)), high]
        means = (piece._mean_under(law, *edges[index : index + 2], uniform) for index, piece in enumerate(self.pieces))
        return sum(means, jnp.zeros(()))


def spot_rules(payoff: Any) -> Iterator[Rule]:
    return payoff._spot_rules() if isinstance(payoff, Payoff) else iter(())


def stored_payoff(payoff: Any) -> Callable[..., Any]:
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(f"payoff is {payoff!r}; give a payoff such as Call(100), or a JAX function of the spot")
    return payoff if isinstance(payoff, Payoff) else as_pytree(payoff)


def as_payoff(payoff: Callable[..., Any], assets: tuple[int, ...] = ()) -> Payoff:
    """`assets` is the shape of the model's spot."""
    return payoff._resolved(assets) if isinstance(payoff, Payoff) else UserPayoff(trace("payoff", payoff, assets))
