"""Vols by delta, as currency options are quoted (Reiswich and Wystup 2010)."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Set
from typing import NamedTuple

import numpy as np

from jaxmc.books._cells import CellError
from jaxmc.core._errors import InputError

_KINDS = {"p": "put", "put": "put", "c": "call", "call": "call", "rr": "rr", "riskreversal": "rr"}
_KINDS |= dict.fromkeys(("bf", "fly", "butterfly", "str", "strangle"), "bf")
_KIND, _SIZE = "|".join(_KINDS), r"(\d\d?)(?:d|delta|δ)?"
_LABEL = re.compile(rf"{_SIZE}({_KIND})|({_KIND}){_SIZE}|(atm[fs]?|dns?)")


class Label(NamedTuple):
    """`kind` is "put", "call", "rr", "bf" or "atm"."""

    kind: str
    delta: float


@functools.lru_cache(256)
def label_of(text: str) -> Label | None:
    if len(text) > 40 or not (found := _LABEL.fullmatch(re.sub(r"[\s_%-]+", "", text.casefold()))):
        return None
    return Label("atm", 0.0) if found[5] else Label(_KINDS[found[2] or found[3]], int(found[1] or found[4]) / 100)


def smile_of(entries: list[tuple[Label, float, int]]) -> Iterator[tuple[int, float, float]]:
    """From one maturity's labels, numbers and rows, to rows, signed deltas and vols. A delta of 0 is at the money.

    A butterfly is the mean of its two vols less that at the money.
    """
    numbers = {label: number for label, number, _ in entries}
    for (kind, delta), number, row in entries:
        if numbers[Label(kind, delta)] != number:
            raise InputError(f"row {row}, {CellError('delta', 'this maturity has another vol with that label')}")
        if kind in ("rr", "bf"):
            parts = [numbers.get(x, math.nan) for x in (Label("atm", 0), Label("bf", delta), Label("rr", delta))]
            if math.isnan(sum(parts)):
                raise InputError(f"row {row}: a delta of {100 * delta:g} needs its RR, its BF and the ATM; add them")
            sign = 1 if kind == "rr" else -1
            yield row, sign * delta, parts[0] + parts[1] + sign * parts[2] / 2
        else:
            yield row, -delta if kind == "put" else delta, number


def strikes_of(
    deltas: np.ndarray,
    deviations: np.ndarray,
    forwards: np.ndarray,
    foreign_discounts: np.ndarray,
    spot: float,
    words: Set[str],
    notify: Callable[[str], None],
) -> np.ndarray:
    """By the convention that the file's `words` name, and else by spot deltas without the premium."""
    from scipy.special import ndtri

    adjusted = "premium" in words and not words & {"excluded", "unadjusted", "without", "no"}
    on_spot = not words & {"forward", "fwd"}
    signs, sizes = np.sign(deltas), np.abs(deltas) / (foreign_discounts if on_spot else 1.0)
    with np.errstate(all="ignore"):
        logs = deviations * (deviations / 2 - signs * ndtri(sizes))
        for _ in range(50 * adjusted):
            logs = -deviations * (deviations / 2 + signs * ndtri(sizes * np.exp(-logs)))
    middle, at_the_money = (deviations**2 / (-2 if adjusted else 2), "the delta-neutral straddle")
    if "atmf" in words or "atms" in words:
        middle, at_the_money = (0 * middle, "the forward") if "atmf" in words else (np.log(spot / forwards), "the spot")
    strikes = forwards * np.exp(np.where(deltas == 0, middle, logs))
    if not np.isfinite(strikes).all():
        raise CellError("delta", f"no strike has a delta of {deltas[~np.isfinite(strikes)][0]:g}; check its unit")
    premium = f"{'with' if adjusted else 'without'} the premium"
    notify(f"deltas are {'spot' if on_spot else 'forward'} deltas {premium}, and at the money is {at_the_money}")
    return strikes
