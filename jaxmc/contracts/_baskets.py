"""Payoffs on several assets, which lie along the last axis of a spot."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts._description import Roughness, Trigger
from jaxmc.contracts._payoffs import Payoff, Sampled, as_payoff, spot_rules, stored_payoff
from jaxmc.contracts._struck import Struck, Vanilla
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, finite, leaf, numbers, positive, replaced


class OnSeveral(Sampled):
    payoff: Any = eqx.field(converter=stored_payoff)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff",)

    @abc.abstractmethod
    def _index(self, spots: jax.Array) -> jax.Array:
        """The one number that `payoff` is given."""

    def __call__(self, spot: Number) -> jax.Array:
        return self.payoff(self._index(jnp.asarray(spot)))

    def _resolved(self, assets: tuple[int, ...]) -> Payoff:
        if not assets:
            raise InputError(f"payoff is an {type(self).__name__}, but spot is one number; give a spot for each asset")
        return replaced(self, payoff=as_payoff(self.payoff))

    @property
    def _may_jump(self) -> bool:
        return self.payoff._may_jump

    @property
    def _roughness(self) -> Roughness:
        return self.payoff._roughness

    def _triggers(self, spot: Number) -> list[Trigger]:
        return self.payoff._triggers(self._index(spot))

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        return self.payoff._between(self._index(spot), reached)

    def _tail_growth(self) -> Number:
        return self.payoff._tail_growth()

    def _spot_rules(self) -> Iterator[Rule]:
        return spot_rules(self.payoff)


class OnMax(OnSeveral):
    """Pays `payoff` of the highest spot.

    Args:
        payoff: a payoff of one number, such as `Call(100)`.

    Examples:
        >>> float(jm.OnMax(jm.Call(100))(jnp.array([90.0, 115.0])))
        15.0
    """

    def _index(self, spots: jax.Array) -> jax.Array:
        return spots.max(axis=-1)


class OnMin(OnSeveral):
    """Pays `payoff` of the lowest spot.

    Args:
        payoff: a payoff of one number, such as `Put(100)`.

    Examples:
        >>> float(jm.OnMin(jm.Put(100))(jnp.array([90.0, 115.0])))
        10.0
    """

    def _index(self, spots: jax.Array) -> jax.Array:
        return spots.min(axis=-1)


class OnBasket(OnSeveral):
    """Pays `payoff` of the sum of the spots times `weights`. A negative weight makes a spread.

    Args:
        payoff: a payoff of one number, such as `Call(100)`.
        weights: one for each asset.

    Examples:
        >>> float(jm.OnBasket(jm.Call(5), [1, -2])(jnp.array([100.0, 45.0])))
        5.0
    """

    weights: Number = eqx.field(converter=lambda weights: numbers("weights", weights))
    _sequences: ClassVar[tuple[str, ...]] = ("weights",)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "weights")

    def _rules(self) -> Iterator[Rule]:
        yield finite("weights", self.weights)

    @property
    def _is_spread(self) -> Number:
        return (self.weights < 0).any(axis=-1)

    @property
    def _roughness(self) -> Roughness:
        """A common move of the spots never takes a spread across zero, so its triggers may smooth nothing."""
        return Roughness.JUMPS if self._may_jump else Roughness.KINKS

    def _tail_growth(self) -> Number:
        if isinstance(self.payoff, Struck) and self.payoff._sign < 0:
            return self._is_spread * getattr(self.payoff, "power", float(isinstance(self.payoff, Vanilla)))
        return super()._tail_growth()

    def _spot_rules(self) -> Iterator[Rule]:
        return (rule._replace(holds=rule.holds | self._is_spread) for rule in super()._spot_rules())

    def _index(self, spots: jax.Array) -> jax.Array:
        return spots @ jnp.asarray(self.weights)

    def _resolved(self, assets: tuple[int, ...]) -> Payoff:
        if assets and self.weights.shape[-1:] != assets:
            raise InputError(f"weights has {self.weights.shape[-1]} entries for {assets[0]} assets; give one for each")
        return super()._resolved(assets)


class OnPerformances(OnSeveral):
    """Pays `notional` times `payoff` of the spots over their `initial` levels.

    Args:
        payoff: a payoff of several numbers, such as `OnMin(Put(1.0))`.
        initial: one level for each asset.
        notional: an amount of cash.

    Examples:
        >>> float(jm.OnPerformances(jm.OnMin(jm.Put(1.0)), [200, 40])(jnp.array([150.0, 44.0])))
        25.0
    """

    initial: Number = eqx.field(converter=lambda initial: numbers("initial", initial))
    notional: Number = leaf("notional", default=100.0)
    _sequences: ClassVar[tuple[str, ...]] = ("initial",)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "initial", "notional")

    def _rules(self) -> Iterator[Rule]:
        yield from (positive("initial", self.initial), positive("notional", self.notional))

    def _index(self, spots: jax.Array) -> jax.Array:
        return spots / jnp.broadcast_to(self.initial, jnp.shape(spots))

    def __call__(self, spot: Number) -> jax.Array:
        return self.notional * super().__call__(spot)

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        return self.notional * super()._between(spot, reached)

    def _resolved(self, assets: tuple[int, ...]) -> Payoff:
        if self.initial.shape != assets:
            raise InputError(f"initial has {len(self.initial)} levels for spots of shape {assets}; give one for each")
        return replaced(self, payoff=as_payoff(self.payoff, assets))


def inner_payoff(payoff: Any) -> Any:
    return payoff.payoff if isinstance(payoff, OnSeveral) else payoff
