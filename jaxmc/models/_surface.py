"""A local vol that is fitted to quotes. Being above zero, it is free of arbitrage whatever the quotes are."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen_if_traced
from jaxmc.core._compiling import hurried
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, is_traced, padded, replaced
from jaxmc.core._optimum import once
from jaxmc.core._programs import call, call_now
from jaxmc.models._black_scholes import BlackScholes
from jaxmc.models._bootstrap import Fitted, followed, searched
from jaxmc.models._model import Model
from jaxmc.models._nodes import Nodes
from jaxmc.models._quotes import Quotes, arbitrages
from jaxmc.models._sheet import Sheet, firsts_of, knots_of, layout_of

_MOST_MATURITIES = 128

_search = functools.partial(call, searched)


_ROWS = 32
"""The cotangents that one call takes back through the fit: as many as a sweep gives."""


def nodes_shape(quotes: Quotes) -> tuple[int, ...]:
    return layout_of(quotes._places).nodes.shape


def _forwards(terms: tuple[BlackScholes, Array]) -> Array:
    return terms[0]._with_drops()._forward(terms[1])


@hurried
def _taken_back(terms: tuple[Fitted, Sheet, Float[Array, "cotangents rows nodes"]]) -> tuple[Array, Model]:
    fitted, sheet, cotangents = terms

    def nodes(vols: Array, market: Model) -> Array:
        return followed((fitted, Sheet(vols, market, sheet.layout))).vols

    return jax.vmap(jax.vjp(nodes, sheet.vols, sheet.market)[1])(cotangents)


class Surface(Checked):
    """The local vol that reprices `quotes` in the market of its other fields, as a function of a time and a spot."""

    quotes: Quotes
    spot: Number
    rate: Any
    dividend_yield: Any
    proportional_dividends: Any
    dividends: Any
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"proportional_dividends": (2,), "dividends": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("quotes", "spot", "rate", "dividend_yield", *_ranks)

    def _market(self) -> BlackScholes:
        terms = {name: value for name, value in vars(self).items() if name != "quotes"}
        return replaced(BlackScholes(1.0, 0.0, 0.0), **terms)

    def _sheet(self) -> Sheet:
        quotes, count = self.quotes, len(self.quotes._places.slices()[0])
        if count > _MOST_MATURITIES:
            raise InputError(f"quotes has {count} maturities, and the limit is {_MOST_MATURITIES}; leave some out")
        layout = layout_of(quotes._places)
        return Sheet(quotes.vols[layout.quotes], self._market(), layout)

    def _fit(self) -> Fitted:
        if not is_traced(sheet := self._sheet()):
            return once(_search, sheet)
        return call(followed, (once(_search, frozen_if_traced(sheet)), sheet))

    def _nodes(self, shape: tuple[int, ...] | None = None) -> Nodes:
        """Surfaces that are padded to one `shape` share their compiled programs."""
        layout = layout_of(self.quotes._places)
        rows, columns = shape or layout.nodes.shape
        knots = padded(knots_of(np.take_along_axis(layout.strikes, layout.nodes, 1), columns), rows)
        return Nodes(padded(layout.ends, rows)[:-1], knots, padded(self._fit().vols, rows, columns))

    def _pulled(self, cotangents: Float[np.ndarray, "cotangents rows nodes"]) -> Self:
        """For concrete numbers: rows of derivatives by the nodes' vols, as rows of those by each of its own leaves."""
        sheet, count = self._sheet(), len(cotangents)
        chunks = np.pad(cotangents, ((0, -count % _ROWS), (0, 0), (0, 0))).reshape(-1, _ROWS, *cotangents.shape[1:])
        found = [call(_taken_back, (self._fit(), sheet, chunk)) for chunk in chunks]
        vols, market = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
        by_quote = np.zeros((count, len(self.quotes)), vols.dtype)
        np.add.at(by_quote.T, sheet.layout.quotes, np.moveaxis(vols, 0, -1))
        terms = {name: getattr(market, name) for name in vars(self) if name != "quotes"}
        return replaced(self, quotes=replaced(self.quotes, vols=by_quote), **terms)

    def _slopes(self, shape: tuple[int, ...]) -> Self:
        """In the place of each leaf, the derivatives by it of the nodes' vols, a row each. For concrete numbers."""
        layout = layout_of(self.quotes._places)
        own = np.flatnonzero(layout.real[: layout.maturities])
        rows = self._pulled(np.eye(layout.real.size)[own].reshape(-1, *layout.real.shape))
        # A node of the padding is the last real one of its row, or of the last maturity.
        sources = padded(np.cumsum(layout.real[: layout.maturities]).reshape(layout.maturities, -1) - 1, *shape)
        return jax.tree.map(lambda x: x[sources.ravel()], rows)

    def __call__(self, time: Number, spot: Number) -> Array:
        nodes = self._nodes()
        return jnp.vectorize(nodes.tabulated().at)(*jnp.broadcast_arrays(time, spot))

    @property
    def errors(self) -> Number:
        """The model's implied vol less the quoted one, for each quote."""
        return self._fit().errors.ravel()[firsts_of(layout_of(self.quotes._places).quotes)]

    def _troubles(self) -> Iterator[str]:
        """What the user should know of the fit, if its numbers are known now."""
        detached = frozen_if_traced(self)
        if is_traced(detached):
            return
        places, vols, errors = self.quotes._places, detached.quotes.vols, detached.errors
        forwards = np.asarray(call_now(_forwards, (detached._market(), layout_of(places).ends)))[places.slices()[1]]
        # A search that has met the quotes is done, though it may still be crawling along its penalties.
        limits = self.quotes.spreads / 2 + (0.005 if detached._fit().settled else 1e-4)
        worst = int(np.argmax(np.abs(errors)))
        miss = f"the fit's largest error is {100 * errors[worst]:.2f} vol points, for {places.named(worst)}"
        if found := list(arbitrages(places, np.asarray(vols), forwards)):
            more = f" and {len(found) - 8} more" * (len(found) > 8)
            yield f"the quotes hold an arbitrage at {', '.join(found[:8])}{more}; {miss}"
        elif not np.all(np.abs(errors) <= limits):
            yield f"the local vol did not settle on the quotes: {miss}"
