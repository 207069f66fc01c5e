"""A sheet of quotes in arrays of a few capacities, so that sheets of any size share the programs of their fit."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmc.core._inputs import Number, capacity_for, padded
from jaxmc.models._model import Model
from jaxmc.models._quotes import Places, butterflies, by_strike

_LEAST_CAPACITY, _MOST_NODES = 16, 32


class Layout(NamedTuple):
    """A row for each of the `maturities`, from `starts` to `ends`. Rows and columns are padded with their last entry.

    `quotes` are places among the user's, and `trios` those of each butterfly in the flattened rows. `nodes` are the
    columns whose strikes have a node of the spline, from the lowest up. `quoted` and `real` mark what is no padding.
    """

    maturities: Int[np.ndarray, ""]
    starts: Float[np.ndarray, " rows"]
    ends: Float[np.ndarray, " rows"]
    strikes: Float[np.ndarray, "rows columns"]
    spreads: Float[np.ndarray, "rows columns"]
    quoted: Bool[np.ndarray, "rows columns"]
    trios: Int[np.ndarray, "3 rows*columns"]
    nodes: Int[np.ndarray, "rows nodes"]
    real: Bool[np.ndarray, "rows nodes"]
    knots: Float[np.ndarray, "rows nodes+1"]
    quotes: Int[np.ndarray, "rows columns"]


class Sheet(NamedTuple):
    """The quotes' vols, and a model with the spot, the rate and the dividends of their market."""

    vols: Float[Number, "rows columns"]
    market: Model
    layout: Layout


def _table_of(rows: list[np.ndarray]) -> np.ndarray:
    length, width = (capacity_for(count, _LEAST_CAPACITY) for count in (len(rows), max(map(len, rows))))
    return padded(np.stack([padded(row, width) for row in rows]), length).astype(np.int32)


def _is_real(rows: np.ndarray) -> np.ndarray:
    return np.diff(rows, prepend=-1) != 0


def knots_of(strikes: Float[np.ndarray, "rows nodes"], columns: int) -> Float[np.ndarray, "rows columns+1"]:
    """Halfway between the nodes' strikes, and as far outside them. Those of the padding follow close behind."""
    last = _is_real(strikes).sum(axis=1, keepdims=True) - 1
    row, places = np.arange(len(last))[:, None], np.arange(columns + 1)[None]
    left, right = (strikes[row, np.clip(places + shift, 0, last)] for shift in (-1, 0))
    inward = strikes[row, np.clip(np.where(places == 0, 1, last - 1), 0, last)]
    beyond = 1 + np.where(last == 0, places - 0.5, np.maximum(places - last - 1, 0)) / 64
    return np.where((places == 0) | (places > last), left * np.sqrt(left / inward) * beyond, (left + right) / 2)


def firsts_of(quotes: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " quotes"]:
    """Where each of the user's quotes stands in the flattened rows."""
    return np.unique(quotes, return_index=True)[1]


@functools.lru_cache(maxsize=256)
def layout_of(places: Places) -> Layout:
    times, slices = places.slices()
    quotes = _table_of([np.flatnonzero(slices == row) for row in range(len(times))])
    firsts, strikes = firsts_of(quotes), np.array(places.strikes)[quotes]
    chosen = (
        own[np.unique(np.linspace(0, len(own) - 1, _MOST_NODES).round().astype(int))] for own in by_strike(places)
    )
    nodes, rows = _table_of([firsts[own] % quotes.shape[1] for own in chosen]), np.arange(len(quotes))
    # A butterfly whose middle is its upper wing is worth nothing.
    trios, own = np.tile(np.array([[-1], [0], [0]], np.int32), quotes.size), butterflies(places)
    trios[:, : own.shape[1]] = np.append(firsts, -1)[own]
    starts, ends = (edges[np.minimum(rows, len(times) - 1)] for edges in (np.append(0.0, times), times))
    by_quote = strikes, np.array(places.spreads)[quotes], _is_real(quotes), trios
    by_node = nodes, _is_real(nodes), knots_of(strikes[rows[:, None], nodes], nodes.shape[1])
    return Layout(np.array(len(times), np.int32), starts, ends, *by_quote, *by_node, quotes)
