"""Local volatility (Dupire 1994), by Euler steps in the log spot."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc._autodiff import Derivative, at_least
from jaxmc._errors import InputError
from jaxmc._inputs import Number, Rule, finite, leaf, replaced
from jaxmc._tracing import Traced, as_pytree, trace
from jaxmc.models._model import Model, Step
from jaxmc.models._term_structure import parameter_leaf


def _stored_function(vol: Any) -> Any:
    if isinstance(vol, type) or not callable(vol):
        raise InputError(f"vol is {vol!r}; give a JAX function of time and spot, such as lambda t, s: 20 / s")
    return as_pytree(vol)


def _function_leaf() -> Any:
    return eqx.field(converter=_stored_function)


class LocalVol(Model):
    """The vol is `vol(t, spot) + shift`, where `vol` is a JAX function of two numbers. Vega is by `shift`."""

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Any = _function_leaf()
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)
    shift: Number = leaf("shift", default=0.0, kw_only=True)

    _vol_name: ClassVar[str] = "shift"
    _exact_steps: ClassVar[bool] = False
    _scale_free: ClassVar[bool] = False

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield finite("shift", self.shift)
        if isinstance(self.vol, Traced):
            today = self.vol(jnp.stack([0.0, self.spot])) + self.shift
            yield Rule("vol", today, today >= 0, "that is its value today, and it must be zero or more everywhere")

    def _resolved(self) -> Self:
        if isinstance(self.vol, Traced):
            return self
        return replaced(self, vol=trace("vol", lambda both: self.vol(both[0], both[1]), (2,), "a time and a spot"))

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        moving = derivative.times_by(".model.vol", ".strike", ".lower", ".upper", ".past", ".fixings")
        if moving > (0 if self.vol.may_jump else 1):
            return "whose paths would cross the kinks or jumps of the local vol; differentiate by spot, rate or shift"
        return None

    def _step(self, state: Any, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        vol = self.vol(jnp.stack([jnp.full_like(spot, (start + end) / 2), spot], axis=-1)) + self.shift
        # A vol that grows without bound as the spot falls would drive its logarithm to minus infinity.
        vol = jnp.where(spot < 1e-9 * self.spot, 0.0, jnp.where(vol >= 0, at_least(vol, 1e-5), jnp.nan))
        variance = jnp.minimum(vol**2 * (end - start), 40.0)
        return Step(self._carry(start, end) - variance / 2, variance, variance)
