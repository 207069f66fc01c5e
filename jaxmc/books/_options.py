"""From one row's cells to an option, with any barriers."""

from typing import Any

import numpy as np

from jaxmc import contracts
from jaxmc.books._cells import CellError, Cells, Expired
from jaxmc.books._columns import FRACTIONS, RECOVERY
from jaxmc.books._words import ANSWERS, DIRECTIONS, KINDS, KNOCKS, MEASURES, PAYMENTS, STYLES, letters


def payoff_of(cells: Cells, kind: str, usual_strike: float | None = None) -> Any:
    call, strike = kind.endswith("call"), cells.number("strike", usual_strike)
    if kind.startswith("digital"):
        return (contracts.DigitalCall if call else contracts.DigitalPut)(strike, cells.number("digital_cash", 1.0))
    if kind.startswith("power"):
        return (contracts.PowerCall if call else contracts.PowerPut)(strike, cells.number("power"))
    return (contracts.Call if call else contracts.Put)(strike)


def _basket(cells: Cells) -> str | list[float]:
    """ "worst", "best", or a weight for each underlying."""
    if (word := MEASURES.get(letters(cells.text("basket")))) in ("worst", "best"):
        return word or ""
    if word or len(weights := cells.numbers("basket")) != len(cells.spots):
        raise CellError("basket", f"on {len(cells.spots)} underlyings, write worst, best or a weight for each")
    return weights


def on_the_assets(cells: Cells, payoff: Any) -> Any:
    if len(cells.spots) < 2:
        return payoff
    if isinstance(basket := _basket(cells), list):
        return contracts.OnBasket(payoff, basket)
    return (contracts.OnMin if basket == "worst" else contracts.OnMax)(payoff)


def _initial(cells: Cells) -> list[float]:
    """With it, an option on several assets is on their performances, and its levels are shares."""
    if len(cells.spots) < 2 or not (initial := cells.numbers("initial")):
        return []
    cells.fractions = (*FRACTIONS, "strike", "lower", "upper", "barrier")
    return initial


def _on_performances(cells: Cells, barriers: dict[str, Any]) -> dict[str, Any]:
    """The worst performance is the first to hit a lower barrier, and the best an upper one."""
    if not (initial := _initial(cells)):
        return barriers
    for side, level in barriers.items():
        watched = cells.word("barrier_on", MEASURES, may_be_empty=True) or _basket(cells)
        if (
            watched not in ("any", "worst" if side == "lower" else "best")
            or not isinstance(level, float)
            or level >= 10
        ):
            mend = "give a share such as 60%: a lower one on the worst, or an upper one on the best"
            raise CellError(side, f"with initial, a barrier is on the performances; {mend}")
    return {side: [level * x for x in initial] for side, level in barriers.items()}


def _watched_level(cells: Cells, by_asset: bool) -> Any:
    """By default, a barrier watches what the payoff does."""
    if len(cells.spots) < 2:
        return None
    word = cells.word("barrier_on", MEASURES, may_be_empty=True)
    if word == "basket" or not (word or by_asset) and cells.text("basket"):
        return _basket(cells)
    return word if word in ("worst", "best") else None


def times_to_come(cells: Cells, column: str, maturity: float | None) -> list[float]:
    times, gone = cells.times(column, maturity)
    if gone and not times and maturity is None:
        raise Expired(column, f"the last is before the valuation date, {cells.today}")
    if not times:
        raise CellError(column, "it has no date to come; list times, or write such as '12 dates'")
    return times


def _watch_dates(cells: Cells, maturity: float) -> list[float] | None:
    return times_to_come(cells, "watch_dates", maturity) if cells.text("watch_dates") else None


def _lookback(cells: Cells, kind: str) -> Any:
    maturity, fixed = cells.time("maturity"), bool(cells.text("strike")) or " " in kind
    return contracts.Lookback(
        payoff_of(cells, kind) if fixed else None,
        maturity,
        extreme="max" if kind.endswith("call") == fixed else "min",
        dates=_watch_dates(cells, maturity),
        past=cells.number("past_extreme") if cells.text("past_extreme") else None,
    )


def _option(cells: Cells, style: str) -> Any:
    kind = cells.word("kind", KINDS)
    if style == "lookback":
        return _lookback(cells, kind)
    initial = _initial(cells)
    payoff = on_the_assets(cells, payoff_of(cells, kind, 0.0 if style == "floating asian" else None))
    if initial:
        if (strike := cells.number("strike", 0.0)) >= 10:
            raise CellError("strike", f"with initial it is a share of that; write such as {strike:g}%")
        payoff = contracts.OnPerformances(payoff, initial, cells.number("notional", 100.0))
    if style == "european":
        return contracts.European(payoff, cells.time("maturity"))
    if style == "american":
        return contracts.American(payoff, cells.time("maturity"), cells.time("exercise_start", 0.0, True))
    maturity = cells.time("maturity") if cells.text("maturity") else None
    if style == "bermudan":
        dates = times_to_come(cells, "exercise_dates", maturity)
        if maturity is not None and dates[-1] < maturity:
            raise CellError("exercise_dates", "the last one is before maturity; add maturity to them, or empty it")
        return contracts.Bermudan(payoff, dates)
    (fixings, gone), past = cells.times("fixings", maturity), cells.numbers("past_fixings")
    if len(past) == 1 and "," in cells.text("past_fixings") and past[0] > 100 * cells.spot():
        raise CellError("past_fixings", "a comma could part two spots, or thousands; part spots with spaces")
    if gone and gone * max(len(cells.spots), 1) != len(past):
        raise CellError("past_fixings", f"it has {len(past)} spots for {gone} fixings before the valuation date")
    if not cells.text("fixings") and not past:
        raise CellError("fixings", "the cell is empty; list times, or write such as '12 dates'")
    average, floating = "geometric" if style == "geometric asian" else "arithmetic", style == "floating asian"
    spots: Any = past
    if past and len(cells.spots) > 1:
        if len(past) % len(cells.spots):
            raise CellError("past_fixings", "give each fixing's spots in turn, one for each underlying")
        spots = np.reshape(past, (-1, len(cells.spots)))
    return contracts.Asian(payoff, fixings, average=average, past=spots, maturity=maturity, floating=floating)


def _watch(cells: Cells, maturity: float, barriers: dict[str, Any]) -> dict[str, Any]:
    window = cells.time("window_start", 0.0, True), cells.time("window_end", maturity)
    windowed = cells.text("window_start") or cells.text("window_end")
    on = _watched_level(cells, any(isinstance(level, list) for level in barriers.values()))
    return {**barriers, "dates": _watch_dates(cells, maturity), "window": window if windowed else None, "on": on}


def _knock(cells: Cells, column: str) -> tuple[str, str]:
    """The direction and the knock that a cell states; either may be empty."""
    if letters(cells.text(column)) in ("vanilla", "nobarrier", "no"):
        return "", ""
    way, _, knock = cells.word(column, KNOCKS, may_be_empty=True).rpartition(" ")
    return way, knock


def _barriers(cells: Cells) -> tuple[dict[str, Any], str]:
    """The barriers by side, and the knock. A desk's level and type fill in what the row leaves empty."""
    barriers = {side: barrier for side in ("lower", "upper") if (barrier := cells.barrier(side)) is not None}
    way, knock = _knock(cells, "knock")
    if barriers and (not way and (knock or cells.word("style", STYLES) in ("touch", "recovery"))):
        return barriers, knock
    typed_way, typed_knock = _knock(cells, "barrier_type")
    level = None if barriers else cells.barrier("barrier") or None
    named = cells.conventions.columns["barrier"].knock if level is not None else ""
    ways = {way, typed_way, cells.word("barrier_side", DIRECTIONS, may_be_empty=True)} - {""}
    knocks = {knock, typed_knock, named} - {""}
    if level is not None:
        if not ways and (callable(level) or len(cells.spots) > 1 or level == cells.spot()):
            raise CellError("barrier", "it could be above the spot or below; give a type such as down-and-out")
        if not ways:
            cells.remarks.append(
                "a barrier without a direction is taken as not yet hit: down if below the spot, else up"
            )
        below = "down" in ways if ways else level < cells.spot()
        barriers = {"lower" if below else "upper": level}
    if len(knocks) > 1 or (barriers and any(("lower" if x == "down" else "upper") not in barriers for x in ways)):
        raise CellError("knock", "the row's columns disagree about the barrier's type; mend one of them")
    return barriers, next(iter(knocks), "")


def linear_of_row(cells: Cells, style: str) -> Any:
    if style == "stock":
        return contracts.Stock()
    return (contracts.Forward if style == "forward" else contracts.Future)(
        cells.number("strike"), cells.time("maturity")
    )


def option_of_row(cells: Cells, style: str) -> Any:
    _initial(cells)
    barriers, knock = _barriers(cells)
    barriers, knocked_in = _on_performances(cells, barriers), cells.word("knocked_in", ANSWERS, True) == "yes"
    if knocked_in and (not barriers or knock != "in" or style in ("touch", "recovery")):
        raise CellError("knocked_in", "only an option that knocks in can have been; take out a trade that has ended")
    if style == "recovery":
        if list(barriers) != ["lower"] or cells.number("rebate", 0.0) or knock:
            raise CellError("lower", "a recovery needs it, and has no upper, knock or rebate")
        terms = {name: cells.number(name) for name in RECOVERY}
        return contracts.Recovery(cells.time("maturity"), **barriers, **terms)
    if style == "touch":
        if knock == "out":
            raise CellError("knock", "a touch pays when its barrier is hit; write in, or empty this cell")
        if not barriers:
            raise CellError("lower", "a touch needs a barrier; fill in lower or upper")
        maturity, pay = cells.time("maturity"), cells.word("pay_at", PAYMENTS, may_be_empty=True) or "hit"
        return contracts.Touch(cells.number("rebate"), maturity, pay=pay, **_watch(cells, maturity, barriers))
    option = _option(cells, style)
    if barriers:
        if not knock:
            raise CellError("knock", "it is empty; write in or out")
        kind = contracts.KnockIn if knock == "in" else contracts.KnockOut
        whole = kind(option, rebate=cells.number("rebate", 0.0), **_watch(cells, float(option.maturity), barriers))
        return option if knocked_in else whole
    for column, given in (("knock", knock), ("rebate", cells.number("rebate", 0.0))):
        if given:
            raise CellError(column, "it has no meaning without a barrier; fill in lower or upper, or empty this cell")
    return option
