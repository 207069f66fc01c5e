"""The price when the spot's path is certain: at zero vol or zero maturity."""

import numpy as np

from jaxmc.reference._terms import Function, Terms

_SAMPLES = 2**17


def _spot(terms: Terms, time: np.ndarray | float) -> np.ndarray:
    dates, cash = terms.dividends.T
    lost = (np.asarray(time)[..., None] >= dates * (1 - 1e-14)) @ (cash * np.exp(-terms.accrued(dates)[2]))
    return np.maximum(terms.spot - lost, 0) * np.exp(terms.accrued(time)[2])


def _first_hit(terms: Terms) -> float:
    def beyond(time: np.ndarray | float) -> np.ndarray:
        return np.any([side.sign * (_spot(terms, time) - side.level(time)) <= 0 for side in terms.sides], axis=0)

    times = np.linspace(*terms.window, _SAMPLES) if terms.dates is None else terms.dates
    if not terms.sides or not np.any(hits := beyond(times)):
        return np.inf
    first = int(np.argmax(hits))
    left, right = times[max(first - 1, 0)], times[first]
    for _ in range(60 if terms.dates is None else 0):
        left, right = (left, (left + right) / 2) if beyond((left + right) / 2) else ((left + right) / 2, right)
    return float(right)


def _paid(terms: Terms, payoff: Function | None, times: np.ndarray | float) -> np.ndarray:
    if payoff is None:
        return np.zeros(np.shape(times))
    return np.exp(-terms.accrued(times)[0]) * payoff(_spot(terms, times))


def certain_value(terms: Terms) -> float:
    hit, end = _first_hit(terms), terms.maturity
    if hit < np.inf:
        value = float(_paid(terms, terms.at_hit, hit) + _paid(terms, terms.if_hit, end))
    else:
        value = float(_paid(terms, terms.if_missed, end))
    if terms.exercise is None or (terms.exercise_after_hit and hit == np.inf):
        return value
    start, stop = (hit, end) if terms.exercise_after_hit else (0.0, min(hit, end))
    if isinstance(terms.exercise, float):
        times = np.linspace(
            max(start, terms.exercise), stop, _SAMPLES if terms.exercise <= stop and hit > 0 or start == hit else 0
        )
        drops = terms.dividends[:, 0]
        times = np.append(times, drops[(drops > max(start, terms.exercise)) & (drops <= stop)] * (1 - 1e-13))
    else:
        on_drop = np.isclose(terms.exercise[:, None], terms.dividends[:, 0], 1e-14, 0).any(axis=1)
        dates = np.where(on_drop & (terms.exercise < end), terms.exercise * (1 - 1e-13), terms.exercise)
        times = dates[(dates >= start) & (terms.exercise_after_hit | (dates < hit))]
    return float(
        np.max(_paid(terms, terms.if_hit if terms.exercise_after_hit else terms.if_missed, times), initial=value)
    )
