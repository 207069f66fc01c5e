"""What an autocallable's terms must be. Most rules catch a percentage that was given for a share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.contracts._flows import due_rules
from jaxmc.core._inputs import Rule, finite, increasing, not_negative, positive

EXTRAS = ("participation", "cap", "bonus", "funding_spread")
_SHARE = "it is a share of initial, so give such as 0.6 for 60%"


def level_rules(note: Any) -> Iterator[Rule]:
    yield from (
        positive("initial", note.initial),
        positive("strike", note.strike),
        finite("notional", note.notional),
    )
    yield from (
        finite("coupon", note.coupon),
        not_negative("knock_in", note.knock_in),
        finite("missed", note.missed),
    )
    yield Rule("coupon", note.coupon, abs(note.coupon) <= 1, "it is a share of notional, so give such as 0.02 for 2%")
    yield Rule("missed", note.missed, note.missed < 1, "it is a share of notional, not a count of coupons")
    yield Rule("missed", note.missed, (note.missed == 0) | note.memory, "only a note with memory=True pays them")
    if note.call_level is None and note.coupon_level is None:
        yield Rule("coupon", note.coupon, note.coupon == 0, "without a call_level, give the coupon_level that earns it")
    for name in ("call_level", "coupon_level", "knock_in", "strike"):
        if (level := getattr(note, name)) is not None:
            yield Rule(name, level, level >= 0, "give a level of zero or more")
            yield Rule(name, level, (level < 10) | ((level == np.inf) & (name != "strike")), _SHARE)
    if note.call_level is not None:
        highest = note.call_level.max(axis=-1) if note.call_level.ndim > note.knock_in.ndim else note.call_level
        yield Rule("knock_in", note.knock_in, note.knock_in <= highest, f"it is above call_level; {_SHARE}")
    if note._watching == "times":
        yield from (not_negative("watch", note.watch), increasing("watch", note.watch))
        latest = note.dates[..., -1:] * (1 + 1e-6)
        yield Rule("watch", note.watch, note.watch <= latest, "it must not be after the last of the dates")


def term_rules(note: Any) -> Iterator[Rule]:
    for name, most in zip(EXTRAS, (10, 10, 2, 0.5), strict=True):
        if (term := getattr(note, name)) is not None:
            holds = (abs(term) < most) & ((term >= 0) | (name == "funding_spread"))
            yield Rule(name, term, holds, f"give a fraction below {most:g}, such as 0.02 for 2%")
    if note.first_call is not None:
        yield Rule("first_call", note.first_call, note._may_call(note.maturity), "it must not be after maturity")
    if note.payment_dates is not None:
        lag = note.payment_dates - note.dates
        mend = "each must be on its observation date or within a year after it"
        yield Rule("payment_dates", note.payment_dates, (lag > -1e-6) & (lag <= 1), mend)
    yield from () if note.due is None else due_rules("due", note.due)
