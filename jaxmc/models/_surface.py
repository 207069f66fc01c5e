"""A local vol that is fitted to quotes. Being above zero, it is free of arbitrage whatever the quotes are."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, arrays_for, is_traced, replaced
from jaxmc.core._optimum import once
from jaxmc.core._programs import call, call_now
from jaxmc.models._black_scholes import BlackScholes
from jaxmc.models._bootstrap import Fitted, Sheet, followed, layout_of, searched
from jaxmc.models._nodes import Nodes
from jaxmc.models._quotes import Places, Quotes, arbitrages

_MOST_MATURITIES = 128

_search = functools.partial(call, searched)


def _ranked(places: Places) -> Places:
    """With the strikes' order in their place, so that the sheets of many assets share one compiled fit."""
    return Places(places.maturities, tuple(np.unique(places.strikes, return_inverse=True)[1].tolist()))


def nodes_shape(quotes: Quotes) -> tuple[int, ...]:
    return layout_of(_ranked(quotes._places)).nodes.shape


def _padded(rows: Number, shape: tuple[int, ...]) -> Number:
    """Along the first axes, with the last entries."""
    room = [(0, wanted - own) for wanted, own in zip(shape, rows.shape, strict=False)]
    return arrays_for(rows).pad(rows, room + [(0, 0)] * (rows.ndim - len(shape)), "edge")


def _forwards(terms: tuple[BlackScholes, Array]) -> Array:
    return terms[0]._with_drops()._forward(terms[1])


def _by_quotes(both: tuple[Fitted, Sheet], places: Places) -> Float[Array, "maturities nodes quotes"]:
    fitted, sheet = both
    pull = jax.vjp(lambda vols: followed((fitted, sheet._replace(vols=vols)), places).vols.ravel(), sheet.vols)[1]
    return jax.lax.map(pull, jnp.eye(fitted.vols.size))[0].reshape(*fitted.vols.shape, -1)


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

    def _sheet(self) -> tuple[Sheet, Places]:
        quotes, count = self.quotes, len(self.quotes._places.slices()[0])
        if count > _MOST_MATURITIES:
            raise InputError(f"quotes has {count} maturities, and the limit is {_MOST_MATURITIES}; leave some out")
        return Sheet(quotes.vols, quotes.strikes, quotes.spreads, self._market()), _ranked(quotes._places)

    def _fit(self) -> Fitted:
        sheet, places = self._sheet()
        if not is_traced(sheet):
            return once(_search, sheet, places)
        still = jax.tree.map(lambda leaf: frozen(leaf) if is_traced(leaf) else leaf, sheet)
        return call(followed, (once(_search, still, places), sheet), places)

    def _nodes(self, shape: tuple[int, ...] | None = None) -> Nodes:
        """Surfaces that are padded to one `shape` share their compiled programs."""
        (rows, columns), places = shape or nodes_shape(self.quotes), _ranked(self.quotes._places)
        ends, knots = (
            _padded(x, (rows,)) for x in (places.slices()[0], layout_of(places).knots(self.quotes.strikes, columns))
        )
        return Nodes(ends[:-1], knots, _padded(self._fit().vols, (rows, columns)))

    def _slopes(self, shape: tuple[int, ...]) -> Float[np.ndarray, "nodes quotes"]:
        """The derivatives of the nodes' vols by the quotes, for concrete numbers."""
        sheet, places = self._sheet()
        return _padded(np.asarray(call(_by_quotes, (self._fit(), sheet), places)), shape).reshape(-1, len(self.quotes))

    def __call__(self, time: Number, spot: Number) -> Array:
        nodes = self._nodes()
        return jnp.vectorize(lambda *point: nodes.apply(*point)[0])(*jnp.broadcast_arrays(time, spot))

    @property
    def errors(self) -> Number:
        """The model's implied vol less the quoted one, for each quote."""
        return self._fit().errors

    def _troubles(self) -> Iterator[str]:
        """What the user should know of the fit, if its numbers are known now."""
        still = frozen(self) if is_traced(self) else self
        if is_traced(still):
            return
        places, vols, (_, errors, settled) = self.quotes._places, still.quotes.vols, still._fit()
        forwards = np.asarray(call_now(_forwards, (still._market(), places.slices()[0])))[places.slices()[1]]
        worst = int(np.argmax(np.abs(errors)))
        miss = f"the fit's largest error is {100 * errors[worst]:.2f} vol points, for {places.named(worst)}"
        if found := list(arbitrages(places, np.asarray(vols), forwards)):
            more = f" and {len(found) - 8} more" * (len(found) > 8)
            yield f"the quotes hold an arbitrage at {', '.join(found[:8])}{more}; {miss}"
        elif np.any(np.abs(errors) > 0.005 + self.quotes.spreads / 2) or not settled:
            yield f"the local vol did not settle on the quotes: {miss}"
