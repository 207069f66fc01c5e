"""Closed forms, Fourier integrals and the forward equation."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.contracts import Asian, European, Touch
from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, count, replaced
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.methods.exact._reflection import barrier_value
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_lognormal, is_plain
from jaxmc.models._fourier import NODES, fourier_value, has_fourier_value
from jaxmc.models._local_vol import is_fitted
from jaxmc.models._model import Model

_MOST_NODES = 2**18
_POWER_ERROR = 1e-7
"""That of the quadrature for a power payoff, as a share of its size."""

_SMOOTH = ("model", "spot"), ("model", "shift")


def _geometric_mean(option: Any, model: BlackScholes, today: Number) -> Array:
    """The logarithm of a geometric average is normal (Kemna and Vorst 1990)."""
    times, weight = jnp.where(option._dates() > 0, option._dates(), today), option._average.weight
    later = 2.0 * jnp.arange(len(times), 0, -1) - 1
    variance = weight**2 * jnp.sum(later * model._variance(today, times))
    mean = option._average.total_today() + weight * jnp.sum(jnp.log(model.spot) + model._log_drift(today, times))
    return option.payoff._mean(jnp.exp(mean + variance / 2), variance)


def _linear_value(contract: Any, model: Model, today: Number) -> Array:
    terms, end = contract._description().settlement, contract.maturity
    due = terms.due_today(model._discount, today)
    if jnp.ndim(model.spot):
        return due
    forward = model.spot * jnp.exp(model._carry(today, jnp.where(end > 0, end, today))) - model._paid_by(end)
    return due + terms.discounts(terms.times, model._discount, today)[0] * (contract.shares * forward - contract.strike)


class Analytic(Method):
    """Prices by a formula, in JAX, and so with derivatives. `stderr` and `paths` are 0.

    Under `BlackScholes` on one asset without cash dividends, it covers European options and geometric Asians with a
    built-in payoff. With constant parameters it also covers a touch, or a knocked call, put or digital, on one flat or
    exponential barrier that is watched throughout. Under `Heston` and the models with jumps, it covers European calls,
    puts and digitals without cash dividends by a Fourier integral. Under `LocalVol.from_quotes` it covers European
    calls and puts by the fit's own forward equation. It is the default for stock, forwards, futures and payments.
    `bias` is the error of any quadrature or mesh, and of rounding.

    Args:
        nodes: the number of points in a Fourier integral. With `tolerance`, it grows until `bias` is below that.

    Examples:
        >>> print(f"{jm.price(call, model, method=jm.methods.Analytic()).value:.6f}")
        10.450584
    """

    nodes: int = eqx.field(static=True, default=NODES, converter=lambda value: count("nodes", value, 16))
    _today: Number = eqx.field(default=None, init=False, repr=False)
    _simulates: ClassVar[bool] = False

    @classmethod
    def _fits(cls, contract: Any, model: Model) -> bool:
        if contract._style.linear:
            return model._regularity.known_forward
        if isinstance(contract, Barrier):
            (_, curve), *others = contract._sides()
            straight = contract._smoothly_watched() and not others and curve._growth() is not None
            lines = isinstance(option_of(contract), European | Touch) and all(x._line() for x in contract._legs() if x)
            return straight and lines and is_plain(model)
        if is_fitted(model):
            return isinstance(contract, European) and isinstance(contract.payoff, Vanilla)
        if not is_lognormal(model):
            return isinstance(contract, European) and has_fourier_value(contract.payoff, model)
        known = isinstance(contract, European) or (isinstance(contract, Asian) and contract.average == "geometric")
        return known and contract.payoff._exact_mean and not model._pays_cash

    @property
    def _reversible(self) -> bool:
        return True

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        smooth = all(one.fields in _SMOOTH for inputs in derivative.by for one in inputs)
        if is_fitted(model) and derivative.order > 1 + smooth and not contract._style.linear:
            return "whose mesh gives second derivatives by the spot and the shift only, and no third; use TimeGrid()"
        return None

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, _today=elapsed)

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        fourier = not (is_lognormal(model) or is_fitted(model))
        helps = status == Status.BIAS_ABOVE_TOLERANCE and fourier and self.nodes < _MOST_NODES
        return replaced(self, nodes=16 * self.nodes) if helps else None

    def _prepare(self, contract: Any, model: Any, run: Run) -> Kernel:
        today, end = 0.0 if self._today is None else self._today, contract.maturity
        if contract._style.linear:
            return Kernel(Block(_linear_value(contract, model, today)), contract._size(model.spot))
        if contract._watch is not None:
            size = sum(leg._size(model.spot) for leg in contract._legs() if leg is not None)
            return Kernel(Block(barrier_value(contract, model, today)), 8 * size)
        payoff, size = contract.payoff, contract.payoff._size(model.spot)
        if is_fitted(model):
            return Kernel(Block(*model._vanilla_value(payoff, today, end)), size)
        if not is_lognormal(model):
            value, error = fourier_value(payoff, model, today, end, nodes=self.nodes)
            return Kernel(Block(value), size, bias=error)
        if not contract._style.european:
            value = model._discount(end, today) * _geometric_mean(contract, model, today)
        else:
            value = model._european(payoff, model.spot, today, end)
        return Kernel(Block(value), size, bias=0.0 if payoff._line() else _POWER_ERROR * (size + jnp.abs(value)))
