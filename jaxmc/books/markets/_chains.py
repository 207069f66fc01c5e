"""Forwards and vols from the prices of listed options."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxmc.books.markets._carry import Carry
from jaxmc.books.markets._listings import Options
from jaxmc.core._errors import InputError

_NEAREST, _TESTED = 5, 16
"""The pairs of a call and a put that give a maturity's forward, and those that show whether they are American."""

_TREE_STEPS, _ROUNDS = 48, 4
_WIDEST = 0.5
"""A quote whose spread is above this share of its vol says too little."""

_VENDORS_ROOM = 0.03
"""If the vols from prices are mostly further than this from the file's own, its prices are in other units."""


def _implied(options: Options, prices: np.ndarray, carry: Carry) -> Float[np.ndarray, " options"]:
    """The vols of European options, or NaN where there is none."""
    from scipy.special import ndtr

    forwards, signs, strikes = carry.forward(options.times), options.signs, options.places
    roots, wanted = np.sqrt(options.times), prices / carry.discount(options.times)
    low, high = (np.full(len(prices), vol) for vol in (1e-3, 4.99))
    for _ in range(44):
        deviations = (middle := np.sqrt(low * high)) * roots
        scores = np.log(forwards / strikes) / deviations + deviations / 2
        cheap = signs * (forwards * ndtr(signs * scores) - strikes * ndtr(signs * (scores - deviations))) < wanted
        low, high = np.where(cheap, middle, low), np.where(cheap, high, middle)
    return np.where((low > 1e-3) & (high < 4.99), low, np.nan)


def _premiums(options: Options, vols: np.ndarray, carry: Carry) -> Float[np.ndarray, " options"]:
    """What early exercise adds, on a binomial tree of the spot less the cash dividends that it will pay."""
    times = np.linspace(0, 1, _TREE_STEPS + 1)[:, None] * options.times
    growths, paid, discounts = carry.growth(times), carry.paid(times), carry.discount(times)
    moves = vols * np.sqrt(times[1])
    places = np.exp(np.arange(-_TREE_STEPS, _TREE_STEPS + 1)[:, None] * moves) * (carry.spot - paid[-1])
    up = 1 / (1 + np.exp(moves))

    def exercised(step: int) -> np.ndarray:
        spots = growths[step] * (places[_TREE_STEPS - step : _TREE_STEPS + step + 1 : 2] + paid[-1] - paid[step])
        return discounts[step] * np.maximum(options.signs * (spots - options.places), 0.0)

    american = european = exercised(_TREE_STEPS)
    for step in range(_TREE_STEPS - 1, -1, -1):
        american, european = (x[:-1] + up * (x[1:] - x[:-1]) for x in (american, european))
        american = np.maximum(american, exercised(step))
    return (american - european)[0]


def _mids(options: Options) -> np.ndarray:
    return (options.bids + options.asks) / 2


def _pairs(options: Options) -> Int[np.ndarray, "2 pairs"]:
    """The calls and the puts that share a maturity and a strike, sorted by those."""
    order = np.lexsort((-options.signs, options.places, options.times))
    both = np.stack([order[:-1], order[1:]])
    return both[:, (np.ptp(options.times[both], axis=0) == 0) & (np.ptp(options.places[both], axis=0) == 0)]


def _of_each_maturity(options: Options, pairs: np.ndarray, pick: Callable[[np.ndarray], np.ndarray]) -> Options:
    """The calls, and then the puts, of the pairs that `pick` takes by their calls less their puts."""
    times, gaps = options.times[pairs[0]], -np.diff(_mids(options)[pairs], axis=0)[0]
    own = (np.flatnonzero(times == time) for time in np.unique(times))
    return options.at(pairs[:, np.concatenate([at[pick(gaps[at])] for at in own])].ravel())


def _by_parity(paired: Options, premiums: np.ndarray, carry: Carry) -> tuple[Options, np.ndarray]:
    """The calls of these pairs, and the forward that each pair gives."""
    calls, (dear, cheap) = paired.at(paired.signs > 0), np.split(_mids(paired) - premiums, 2)
    return calls, calls.places + (dear - cheap) / carry.discount(calls.times)


def _pairs_premiums(paired: Options, premiums: np.ndarray, carry: Carry) -> np.ndarray:
    """Better ones. Both of a pair take the vol of the one that is out of the money."""
    outside = paired.signs * (paired.places - carry.forward(paired.times)) >= 0
    of_calls, of_puts = np.split(_implied(paired, _mids(paired) - premiums, carry), 2)
    vols = np.tile(np.where(np.split(outside, 2)[0], of_calls, of_puts), 2)
    return np.where(np.isnan(vols), 0.0, _premiums(paired, np.nan_to_num(vols, nan=0.2), carry))


def _with_forwards(near: Options, carry: Carry, american: bool) -> Carry:
    premiums, found = np.zeros(len(near.rows)), carry
    for round in range(2 * _ROUNDS if american else 1):
        premiums = _pairs_premiums(near, premiums, found) if round else premiums
        calls, forwards = _by_parity(near, premiums, carry)
        if not np.all(forwards > 0):
            raise InputError("calls less puts give a forward below zero; check which columns are the calls")
        found = carry.through({time: np.median(forwards[calls.times == time]) for time in np.unique(calls.times)})
    return found


def _is_american(options: Options, pairs: np.ndarray, carry: Carry) -> bool:
    """European calls less puts are straight in the strike. These are American if premiums make them straighter."""
    spread = _of_each_maturity(options, pairs, lambda x: np.unique(np.linspace(0, len(x) - 1, _TESTED).astype(int)))
    premiums = _pairs_premiums(spread, np.zeros(len(spread.rows)), carry)

    def crookedness(premiums: np.ndarray) -> float:
        calls, forwards = _by_parity(spread, premiums, carry)
        own = [at for time in np.unique(calls.times) if (at := calls.times == time).sum() > 3]
        lines = (np.polynomial.Polynomial.fit(calls.places[at], forwards[at], 1) for at in own)
        return sum(np.abs(line(calls.places[at]) - forwards[at]).sum() for line, at in zip(lines, own, strict=True))

    return crookedness(premiums) < 0.9 * crookedness(0 * premiums)


def _usable(options: Options, notify: Callable[[str], None]) -> Options:
    if not options.signs.all():
        raise InputError("it has prices, but does not say which are calls and which puts; add a column kind")
    options = options.without(~(options.bids > 0), "with no bid", notify)
    options = options.without(~(options.asks >= options.bids), "with no ask, or one below the bid", notify)
    order = np.lexsort((options.asks - options.bids, options.signs, options.places, options.times))
    again = np.append(False, np.all(np.diff(np.stack(options[1:4])[:, order]) == 0, axis=0))[: len(order)]
    return options.without(again[np.argsort(order)], "as repeats of an option with a closer market", notify)


def out_of_the_money(options: Options, carry: Carry, notify: Callable[[str], None]) -> Options:
    """Those in the money stay only where their maturity has none of the other kind."""
    beyond = options.places >= carry.forward(options.times)
    both = np.intersect1d(*(options.times[options.signs == sign] for sign in (1, -1)))
    inside = (options.signs != 0) & (beyond != (options.signs > 0)) & np.isin(options.times, both)
    return options.without(inside, "since they are in the money", notify)


def implied_from(options: Options, carry: Carry, fixed: bool, notify: Callable[[str], None]) -> tuple[Options, Carry]:
    """The options with the vols of their mids, and `carry` with the forwards of parity, unless those are `fixed`."""
    notes, given = list[str](), options
    options = _usable(options, notes.append)
    pairs, stated = _pairs(options), set(options.american[np.isfinite(options.american)])
    if len(stated) > 1:
        raise InputError("it has both American and European options; keep one kind")
    american, found = bool(stated and stated.pop()), carry
    if pairs.size:
        near = _of_each_maturity(options, pairs, lambda gaps: np.argsort(np.abs(gaps))[:_NEAREST])
        found = carry if fixed else _with_forwards(near, carry, american)
        if np.isnan(options.american).all() and (american := _is_american(options, pairs, found)) and not fixed:
            found = _with_forwards(near, carry, True)
    options = out_of_the_money(options, found, notes.append)
    premiums = np.zeros(len(options.rows))
    for _ in range(_ROUNDS * american):
        premiums = _premiums(
            options, np.nan_to_num(_implied(options, _mids(options) - premiums, found), nan=0.2), found
        )
    vols, low, high = (_implied(options, x - premiums, found) for x in (_mids(options), options.bids, options.asks))
    if (told := np.isfinite(given.vols)).any():
        gaps = np.nan_to_num(np.abs(vols - options.vols), nan=np.inf)[np.isfinite(options.vols)]
        if not len(gaps) or np.median(gaps) > _VENDORS_ROOM:
            notify("its prices do not give its vols, so the vols are taken, on the market's forwards")
            return out_of_the_money(given.at(told), carry, notify), carry
    options = options._replace(vols=vols, spreads=high - low)
    options = options.without(np.isnan(vols), "with a price that no vol gives", notes.append)
    options = options.without(~(options.spreads < _WIDEST * options.vols), "with too wide a spread", notes.append)
    source = "put-call parity" if pairs.size and not fixed else "the market"
    notify(
        f"vols are those of the mids, as {'American' if american else 'European'} options, on forwards from {source}"
    )
    for note in notes:
        notify(note)
    return options, found
