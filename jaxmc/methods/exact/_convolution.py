"""Early exercise by backward induction on a grid."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts import American, Bermudan
from jaxmc.contracts._contract import Contract
from jaxmc.core._autodiff import held, tangent_of
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, count, replaced
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.methods.exact._kinks import market_of, table_objection
from jaxmc.methods.exact._pasting import pasting, with_margin
from jaxmc.methods.exact._schedule import grading_of, schedule_of
from jaxmc.methods.exact._tables import NODES, value_tables
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import holds_paths, is_lognormal
from jaxmc.models._model import Model

_MOST_DATES, _MOST_NODES = 2048, 8193


class Convolution(Method):
    """Prices an American or Bermudan option on one `BlackScholes` asset without paths. `stderr` and `paths` are 0.

    The value on each date is a table over the spot, and one date earlier it is a Gaussian filter of that table, by FFT
    (Lord, Fang, Bervoets and Oosterlee 2008). The payoff must be continuous. It has first and second derivatives.
    `bias` adds the error of extrapolating over dates to the change on a grid half as fine. With `tolerance`, both
    settings double until `bias` is below that.

    Args:
        dates: the finest number of exercise intervals from which an American value is extrapolated.
        nodes: the number of spots in a table.

    Examples:
        >>> print(f"{jm.price(jm.American(jm.Put(100), 1), model, method=jm.methods.Convolution()).value:.4f}")
        6.0904
    """

    dates: int = eqx.field(static=True, default=128, converter=lambda value: 4 * -(-count("dates", value) // 4))
    nodes: int = eqx.field(static=True, default=NODES, converter=lambda value: count("nodes", value, 65) | 1)
    _simulates: ClassVar[bool] = False

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return isinstance(contract, American | Bermudan) and is_lognormal(model) and not contract.payoff._may_jump

    @property
    def _reversible(self) -> bool:
        return True

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        return table_objection(contract, model, derivative)

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        if status != Status.BIAS_ABOVE_TOLERANCE or self.nodes >= _MOST_NODES:
            return None
        return replaced(self, dates=min(2 * self.dates, _MOST_DATES), nodes=2 * self.nodes - 1)

    def _prepare(self, contract: Contract, model: BlackScholes, run: Run) -> Kernel:
        schedule = schedule_of(contract, model, self.dates, 3, "graded", grading_of(contract, model))
        # The tables stay put when the spot moves. Else the boundary would slide across their cells, and blur gamma.
        holds = holds_paths(model, contract.maturity)
        market = market_of(contract, replaced(model, spot=held(model.spot, holds)), tilted=True)
        start = holds * tangent_of(jnp.log(model.spot)) / jnp.where(holds > 0, market.vol, 1.0)
        if american := contract._style.american:
            market = with_margin(market, schedule)

        def tabulated(zoom: Number) -> tuple[Float[Array, " levels"], Float[Array, "levels nodes"]]:
            tables = value_tables(market._replace(zoom=zoom), schedule, nodes=self.nodes, start=start)
            return tables.today, tables.holding[0]

        # Twice the span on as many nodes is a grid half as fine, and the same program.
        premiums, holding = jax.vmap(tabulated)(jnp.array([1.0, 2.0]))
        fine, coarse = market.anchor(0.0, model.spot) + premiums / market.deflator(0.0, start)
        floor = jnp.where(schedule.now, market.paid(model.spot), 0.0)
        value, by_dates, by_nodes = schedule.blend @ fine, schedule.error(fine, floor), schedule.blend @ (fine - coarse)
        if american:
            pasted = pasting(market, schedule, holding[0], contract, start=start)
            (value, by_dates), floor = pasted.applied(value, by_dates), floor + pasted.doubt
        error = by_dates + jnp.where(by_dates * by_nodes < 0, -by_nodes, by_nodes)
        return Kernel(Block(value, error), market.size(), floor=floor)
