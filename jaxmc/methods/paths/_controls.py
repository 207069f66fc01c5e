"""Control variates for `TimeGrid`. The first three are the chapter's, equations 9.19, 9.28 and 9.33."""

import abc
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts import Call
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, replaced
from jaxmc.methods.paths._conditional import conditional_values
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._stepping import paid_today
from jaxmc.methods.paths._whole_paths import walk_dates
from jaxmc.models._black_scholes import is_lognormal
from jaxmc.models._fourier import fourier_value, has_fourier_value
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws

_BLUR = 4e-6
"""A variance that is added to the control's spot, which smooths its kink or jump."""


class GridControl(Checked):
    @abc.abstractmethod
    def _check(self, option: Any, model: Model) -> None:
        """Raises `InputError` if the control has no known mean."""

    def _prepared(self, contract: Contract, model: Model) -> "GridControl":
        """The control with the work done that all blocks share."""
        return self

    @abc.abstractmethod
    def _deviations(self, contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> jax.Array:
        """By path, the control's value today less its mean."""


class StockAtExpiry(GridControl):
    """The asset on the last date, before any cash dividends; with several assets, their sum."""

    def _check(self, option: Any, model: Model) -> None:
        if not model._regularity.known_forward:
            raise InputError(f"controls holds StockAtExpiry, whose mean is not known under {model._described()}")

    def _deviations(self, contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> jax.Array:
        paths = walk_dates(model._without_cash(), grid.times, drivers, grid.today)
        forward = jnp.sum(model.spot * jnp.exp(model._carry(grid.today, grid.times[-1])))
        return model._discount(contract.maturity, grid.today) * (paths.spots(paths.log_spots[-1]).sum(axis=0) - forward)


class _Option(GridControl):
    """An option on the same draws, without dividends, that has a closed form."""

    @abc.abstractmethod
    def _option(self, option: Any) -> Any: ...

    def _deviations(self, contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> jax.Array:
        option, model = self._option(option_of(contract)), model._without_cash()
        paid = paid_today(option._description(), model, grid, walk_dates(model, grid.times, drivers, grid.today))
        return paid(False) - conditional_values(option, model, grid, drivers, draws).values

    def _require(self, holds: bool, wanted: str, option: Any, model: Model) -> None:
        if not (holds and len(option._dates()) and is_lognormal(model) and option.payoff._exact_mean):
            raise InputError(
                f"controls holds {type(self).__name__}, which needs {wanted} with a built-in payoff, under "
                "BlackScholes on one asset; use StockAtExpiry(), or leave controls out"
            )


class WithoutDividends(_Option):
    """The same European option, or geometric Asian, on an asset that pays no cash dividends."""

    def _check(self, option: Any, model: Model) -> None:
        exact = option._average is not None and option._average.geometric
        self._require(exact, "a European option or a geometric Asian", option, model)

    def _option(self, option: Any) -> Any:
        return option


class GeometricAverage(_Option):
    """The same Asian option on the geometric average, without cash dividends (Kemna and Vorst 1990)."""

    def _check(self, option: Any, model: Model) -> None:
        self._require(option._average is not None and not option._style.european, "an Asian option", option, model)

    def _option(self, option: Any) -> Any:
        return replaced(option, average="geometric")


class FourierEuropean(GridControl):
    """A European option on the last date, whose value comes from the model's characteristic function.

    Its payoff is the contract's if that is a call, a put or a digital, and else a call struck at the forward. Under
    `Heston` it also takes out the part of the step bias that the two share.
    """

    def _check(self, option: Any, model: Model) -> None:
        if not has_fourier_value(Call(1), model):
            raise InputError(
                f"controls holds FourierEuropean, which does not cover {model._described()}; use StockAtExpiry()"
            )

    def _prepared(self, contract: Contract, model: Model) -> GridControl:
        option = option_of(contract)
        end = jnp.max(contract._dates(), initial=0.0) if contract._watch is None else contract.maturity
        payoff = getattr(option, "payoff", None)
        if not has_fourier_value(payoff, model):
            payoff = Call(model.spot * jnp.exp(model._carry(0.0, end)))
        return _Known(payoff, end, fourier_value(payoff, model, 0.0, end, _BLUR)[0])

    def _deviations(self, contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> jax.Array:
        return self._prepared(contract, model)._deviations(contract, model, grid, drivers, draws)


class _Known(StockAtExpiry):
    payoff: Any
    end: Number
    value: Number

    def _deviations(self, contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> jax.Array:
        paths = walk_dates(model, grid.times, drivers, grid.today)
        log_spot = paths.log_spots[jnp.argmin(jnp.abs(grid.times - self.end)), 0]
        return model._discount(self.end) * self.payoff._mean(paths.spots(log_spot), _BLUR) - self.value
