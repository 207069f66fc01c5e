"""The verb `greeks`."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core._derivatives import Derivative, without_derivatives
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, choice
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import Tally
from jaxmc.estimation._kernel import Moving, Scalars
from jaxmc.estimation._sums import Sums
from jaxmc.methods._method import Method
from jaxmc.models._black_scholes import BlackScholes, is_lognormal
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._price import finished, map_book, run_price
from jaxmc.verbs._request import Request, estimate_of, report_lent_slopes, requests
from jaxmc.verbs._slopes import Forwards, Sloped, run_slopes, sorted_out
from jaxmc.verbs._sweeps import sweeps_gamma, swept_greeks

_INPUTS = {
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "vega": ("vol",),
    "rho": ("rate",),
    "theta": ("time",),
    "vanna": ("vol", "spot"),
    "volga": ("vol", "vol"),
    "cross_gamma": ("spot", "spot"),
}
_BY_SPOTS = {name for name, inputs in _INPUTS.items() if set(inputs) == {"spot"}}
_USUAL = tuple(_INPUTS)[:-1]
NAMES = ("price", *_USUAL)


class Greeks(eqx.Module):
    """`price`, `delta`, `gamma`, `vega`, `rho`, `theta`, `vanna` and `volga`, or those that were asked for, each an
    `Estimate`.

    `refused` gives the reason for each that the method cannot get right; reading such a one raises `InputError`.
    `taken_by` names the method whose Greeks these are, if it is not the one that gives the price; else it is `None`.
    """

    _estimates: dict[str, Estimate]
    _refusals: tuple[tuple[str, str], ...] = eqx.field(static=True)
    taken_by: str | None = eqx.field(static=True, default=None)

    @property
    def refused(self) -> dict[str, str]:
        return dict(self._refusals)

    def __getattr__(self, name: str) -> Estimate:
        if name != "price" and name not in _INPUTS:
            raise AttributeError(f"Greeks has no {name!r}; it has {', '.join(NAMES)}")
        if name in self.refused:
            raise InputError(f"{name} is refused: {self.refused[name]}")
        if name not in self._estimates:
            raise AttributeError(f"{name} was not asked for; add it to `which`")
        return self._estimates[name]

    def _names(self) -> list[str]:
        return [name for name in ("price", *_INPUTS) if name in self._estimates or name in self.refused]

    def __dir__(self) -> list[str]:
        return [*self._names(), "refused", "to_frame", *vars(self)]

    def _rows(self) -> Rows:
        return [
            row for name in self._names() if name in self._estimates for row in self._estimates[name]._named_rows(name)
        ]

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)

    def __repr__(self) -> str:
        lines = (f"  {name}={self._estimates.get(name, 'refused')},\n" for name in self._names())
        whose = "" if self.taken_by is None else f"  taken_by={self.taken_by!r},\n"
        return f"Greeks(\n{''.join(lines)}{whose})"


def chosen_names(which: str | Iterable[str] | None) -> tuple[str, ...]:
    """The Greeks that are asked for, in their usual order."""
    if which is None:
        return _USUAL
    listed = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    wanted = {choice("which", name, ("price", *_INPUTS)) for name in listed}
    return tuple(name for name in _INPUTS if name in wanted)


def _by_equation(request: Request) -> bool:
    """Whether theta comes from the Black-Scholes equation, since the method cannot start its paths later."""
    return request.method._aged(0.0) is None


def _takes_steps(request: Request) -> bool:
    if not request.method._simulates or isinstance(request.model, BlackScholes):
        return False
    return not request.model._regularity.exact_steps or request.contract._watch is not None


def greek_refusals(request: Request, names: tuple[str, ...]) -> dict[str, str]:
    fields = {"spot": "model.spot", "vol": f"model.{request.model._vol_name}", "rate": "model.rate", "time": "time"}
    inputs = {**_INPUTS, "theta": _INPUTS["gamma"]} if _by_equation(request) else _INPUTS
    found = {name: request.objection(Derivative.along(*(fields[x] for x in inputs[name]))) for name in names}
    if "theta" in names and _by_equation(request) and not is_lognormal(request.model):
        found["theta"] = found["theta"] or f"method is {request.method._name}, which cannot start its paths later"
    return {name: reason for name, reason in found.items() if reason is not None}


def _lanes(
    names: set[str], assets: int, symmetric: bool
) -> tuple[list[list[int | None]], dict[str, tuple[int, list[int]]]]:
    """Pairs of directions among the spots, the vols, the rate and the time; and for each Greek, which derivative of a
    pair it is (by the first, by the second or by both) and in which pairs."""
    axes = {"spot": range(assets), "vol": range(assets, 2 * assets), "rate": [2 * assets], "time": [2 * assets + 1]}
    lanes, places = list[list[int | None]](), dict[str, tuple[int, list[int]]]()
    for name in sorted(names, key=lambda name: (-len(_INPUTS[name]), name)):
        first, *second = (axes[x] for x in _INPUTS[name])
        if symmetric and name == "theta" and "rho" in names and any(lane[1] is not None for lane in lanes):
            # Rho's pair has room for it.
            lanes[places["rho"][1][0]][1], places[name] = first[0], (1, places["rho"][1])
            continue
        wanted: Any = zip(first, second[0] if second else [None] * len(first), strict=True)
        if name == "cross_gamma":
            wanted = [(min(row, column), max(row, column)) for row in first for column in first]
        found = []
        for one, other in wanted:
            held = [at for at, lane in enumerate(lanes) if lane[0] == one and other in (None, lane[1])]
            found.append(held[0] if held else len(lanes))
            lanes += [] if held else [[one, other]]
        places[name] = 2 * len(second), found
    return lanes, places


def _in_one_pass(request: Request, names: set[str]) -> tuple[Forwards, Callable[[str, Sequence[Array]], Array]]:
    """A run that gives these Greeks, and how to pick one from a value's tangents. A pair of directions gives two slopes
    and the mixed second one."""
    model, shape = request.model, jnp.shape(request.model.spot)
    assets = math.prod(shape)
    lanes, places = _lanes(names, assets, request.method._symmetric(request.contract, model))
    used = {axis for lane in lanes for axis in lane}
    moving = Moving(terms=True, order=max(len(_INPUTS[name]) for name in names), spots_only=names <= _BY_SPOTS)

    def task(shift: Array) -> tuple[Scalars, Tally]:
        # What does not move is a constant, so that no derivative is taken through it.
        spot, vol = (shift[at : at + assets].reshape(shape) if at in used else 0.0 for at in (0, assets))
        rate, elapsed = (shift[at] if at in used else 0.0 for at in (2 * assets, 2 * assets + 1))
        method = request.method._aged(elapsed) or request.method
        return request._replace(model=model._moved(spot, vol, rate), method=method).tallied(moving)

    def picked(name: str, jets: Sequence[Array]) -> Array:
        (kind, rows), own = places[name], () if name in ("rho", "theta") else shape * (1 + (name == "cross_gamma"))
        return jnp.stack([jets[1 + kind][row] for row in rows]).reshape((*own, *jets[0].shape))

    directions = np.array([[np.arange(2 * assets + 2) == axis for axis in pair] for pair in zip(*lanes, strict=True)])
    parts = [jnp.zeros(2 * assets + 2), *jnp.asarray(directions, float), None]
    return Forwards.of(task, parts[: 2 * moving.order], len(lanes)), picked


def _passes(request: Request, needed: set[str]) -> list[set[str]]:
    """Beside second derivatives, rho and theta would bring mixed ones that nobody reads. A pass of their own takes
    longer to compile, which pays where paths take many steps."""
    second_order = {name for name in needed if len(_INPUTS[name]) > 1}
    apart = needed & {"rho", "theta"} if second_order and _takes_steps(request) else set()
    by_spots = needed & _BY_SPOTS if second_order & _BY_SPOTS and request.method._spots_apart() else set()
    if by_spots and second_order <= by_spots:
        apart = needed - by_spots
    return [own for own in (needed - apart - by_spots, by_spots, apart) if own]


def greeks_task(request: Request, names: tuple[str, ...]) -> tuple[Scalars, Tally]:
    """The driver's task for one or more Greeks."""
    by_equation = "theta" in names and _by_equation(request)
    groups = _passes(request, {*names, "delta", "gamma"} - {"theta"} if by_equation else set(names))
    runs, pickers = zip(*(_in_one_pass(request, own) for own in groups), strict=True)

    def by_name(jets: Sequence[Sequence[Array]]) -> dict[str, Array]:
        """From those of each pass."""
        found = {name: pick(name, x) for own, pick, x in zip(groups, pickers, jets, strict=True) for name in own}
        return found | {"price": jets[0][0]}

    floors, weights, settled = by_name([run.floors for run in runs]), {}, by_name([run.settled for run in runs])
    if by_equation:
        # What is not paid today obeys the Black-Scholes equation.
        now: Any = request.model._at(0.0)
        weights = {"price": now.rate, "delta": (now.dividend_yield - now.rate) * now.spot}
        weights["gamma"], floors["theta"] = -((now.vol * now.spot) ** 2) / 2, jnp.zeros(())

    def sampled(runs: Sequence[Forwards], weights: dict[str, Array], settled: dict[str, Array], block: Array) -> Sums:
        sums, slopes = zip(*(run.sampled(block) for run in runs), strict=True)
        replicates, signed_biases = (by_name([[x[field] for x in own] for own in slopes]) for field in range(2))
        if by_equation:
            replicates["theta"] = jnp.asarray(
                sum(x * (replicates[name] - settled[name]) for name, x in weights.items())
            )
            signed_biases["theta"] = jnp.asarray(sum(x * signed_biases[name] for name, x in weights.items()))
        return sums[0]._replace(slopes={name: (replicates[name], signed_biases[name]) for name in names})

    scalars = runs[0].scalars._replace(floor_slopes={name: floors[name] for name in names})
    return scalars, jax.tree_util.Partial(sampled, runs, weights, settled)


def run_greeks(request: Request, names: tuple[str, ...]) -> Sloped:
    """From the sweep that `sensitivities` takes too, if the method has one that gives them all."""
    if not names:
        return Sloped(run_price(request), {})
    swept = {name for name in names if len(_INPUTS[name]) == 1 or (name in _BY_SPOTS and sweeps_gamma(request))}
    if request.method._shares_sweep and swept.issuperset(names):
        return swept_greeks(request, {name: _INPUTS[name] for name in names})
    return run_slopes(request.padded(), greeks_task, names)


def greeks_by_replicate(
    asked: list[Request], labels: list[str], names: tuple[str, ...], insist: bool = True
) -> list[tuple[Greeks, dict[str, Number]]]:
    """Each request's Greeks, and their replicates, whose sums over contracts give the error of a total.

    With `insist`, it is an error if all of them are refused.
    """
    for request, label in zip(asked, labels, strict=True):
        if insist and names and len(refusals := greek_refusals(request, names)) == len(names):
            raise InputError(f"{label}{refusals[names[0]]}")

    def run(request: Request) -> Sloped:
        refusals = greek_refusals(request, names)
        allowed = tuple(name for name in names if name not in refusals)
        reason = "greeks cannot be differentiated again; apply jax.grad to price(...).value instead"
        return without_derivatives(
            lambda given: run_greeks(given, allowed), request, reason, request.budget.placement.room
        )

    results = []
    report_lent_slopes(asked if names else [])
    for request, (summary, slopes) in finished(asked, labels, run):
        price = estimate_of(summary)
        estimates, failures = sorted_out(slopes, price)
        replicates = {"price": summary.replicates, **{name: slopes[name].replicates for name in estimates}}
        refusals = greek_refusals(request, names) | failures
        taken_by = request.method._slopes_from(request.contract)
        results.append((Greeks({"price": price, **estimates}, tuple(refusals.items()), taken_by), replicates))
    return results


def greeks(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    which: str | Iterable[str] | None = None,
    method: Method | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """The price and its `Greeks`, from one set of paths. The other arguments are those of `price`.

    `which` names the Greeks to build, such as `("delta", "vega")`; fewer compile and run sooner. By default it is all
    but "cross_gamma", the matrix of second derivatives by the spots.

    Greeks are per unit, so vega is per 1.00 of vol. Theta is per year of time passing, with dates and barrier curves
    fixed in the calendar. `tolerance` is for the price. On several assets, those by the spot or the vol are per asset.

    Returns:
        An `Estimate` under each name, and the reasons for any that are missing in `.refused`.

    Examples:
        >>> found = jm.greeks(call, model, which=("delta", "gamma"))
        >>> print(f"{found.delta.value:.4f} {found.gamma.value:.4f}")
        0.6368 0.0188
    """

    def estimated(contracts: list[Any], labels: list[str]) -> list[Greeks]:
        asked = requests(contracts, model, key, method, paths, tolerance, sampler)
        return [found for found, _ in greeks_by_replicate(asked, labels, chosen_names(which))]

    return map_book(estimated, contract)
