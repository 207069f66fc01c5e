"""The verbs `greeks` and `sensitivities`."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, epsilon, known
from jaxmc.core._tracing import Traced
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import Summary
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import REPLICATES, Sampler
from jaxmc.verbs._price import finished, map_book, run_price
from jaxmc.verbs._request import Request, compiled, estimate_of, requests

_INPUTS = {
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "vega": ("vol",),
    "rho": ("rate",),
    "theta": ("time",),
    "vanna": ("spot", "vol"),
    "volga": ("vol", "vol"),
}
NAMES = ("price", *_INPUTS)


class Greeks(eqx.Module):
    """`price`, `delta`, `gamma`, `vega`, `rho`, `theta`, `vanna` and `volga`, each an `Estimate`.

    `refused` gives the reason for each that the method cannot get right; reading such a one raises `InputError`.
    """

    _estimates: dict[str, Estimate]
    _refusals: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @property
    def refused(self) -> dict[str, str]:
        return dict(self._refusals)

    def __getattr__(self, name: str) -> Estimate:
        if name not in NAMES:
            raise AttributeError(f"Greeks has no {name!r}; it has {', '.join(NAMES)}")
        if name in self.refused:
            raise InputError(f"{name} is refused: {self.refused[name]}")
        return self._estimates[name]

    def __dir__(self) -> list[str]:
        return [*NAMES, "refused", *vars(self)]

    def __repr__(self) -> str:
        return "Greeks(\n" + "".join(f"  {name}={self._estimates.get(name, 'refused')},\n" for name in NAMES) + ")"


class Slope(NamedTuple):
    """A derivative by replicate, on the last axis, and that of the signed bias."""

    replicates: jax.Array
    lean: jax.Array

    def estimate(self, price: Estimate) -> Estimate:
        value = self.replicates.mean(axis=-1)
        noise = self.replicates.std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
        stderr = jnp.hypot(noise, 64 * epsilon() * value)
        return Estimate(value, stderr, price.paths, price.status, jnp.abs(self.lean))


def _sorted_out(estimates: dict[str, Estimate], price: Estimate) -> tuple[dict[str, Estimate], dict[str, str]]:
    """The estimates with the price's status, and reasons for those that are known not to be finite although it is."""
    kept, reasons = {}, {}
    for name, found in estimates.items():
        fails = jnp.isfinite(price.value) & ~jnp.all(jnp.isfinite(found.value) & jnp.isfinite(found.stderr))
        if known(fails):
            reasons[name] = "it has no finite estimate here, where an input is at the edge of its range; move it inside"
            continue
        status = price.status if known(fails) is not None else jnp.where(fails, Status.NOT_FINITE.value, price.status)
        kept[name] = Estimate(found.value, found.stderr, price.paths, status, found.bias)
    return kept, reasons


def _refusals(request: Request) -> dict[str, str]:
    paths = {"spot": ".model.spot", "vol": f".model.{request.model._vol_name}", "rate": ".model.rate", "time": ".time"}
    inputs = _INPUTS if request.method._aged(0.0) is not None else {**_INPUTS, "theta": _INPUTS["gamma"]}
    found = {name: request.objection(Derivative(tuple((paths[x],) for x in by))) for name, by in inputs.items()}
    return {name: reason for name, reason in found.items() if reason is not None}


class _Run(NamedTuple):
    summary: Summary
    slopes: dict[str, Slope]
    estimates: dict[str, Estimate]

    @property
    def status(self) -> jax.Array:
        return self.summary.status


def _differentiated(request: Request) -> _Run:
    """One pass gives each pair of directions its two first derivatives and its mixed second one."""
    model, shape, ages = request.model, jnp.shape(request.model.spot), request.method._aged(0.0) is not None
    assets = math.prod(shape)

    def outcome(shift: jax.Array) -> tuple[tuple[Slope, jax.Array], Summary]:
        moved = model._shifted(shift[:assets].reshape(shape), shift[assets:-2].reshape(shape), shift[-2])
        method = request.method._aged(shift[-1]) or request.method
        summary = request._replace(model=moved, method=method).simulated()
        return (Slope(summary.replicates, summary.lean), summary.settled), summary

    def along(first: jax.Array, second: jax.Array) -> tuple[Any, ...]:
        def inner(shift: jax.Array) -> tuple[Any, Summary]:
            *both, summary = jax.jvp(outcome, (shift,), (first,), has_aux=True)
            return both, summary

        (_, by_first), (by_second, by_both), summary = jax.jvp(
            inner, (jnp.zeros(2 * assets + 2),), (second,), has_aux=True
        )
        return by_first, by_second, by_both, summary

    unit = jnp.eye(2 * assets + 2)
    spots, vols = unit[:assets], unit[assets:-2]
    pairs = jnp.concatenate([spots, spots, vols, unit[-2:-1]]), jnp.concatenate([spots, vols, vols, unit[-1:]])
    first, second, both, summary = jax.vmap(along, out_axes=(0, 0, 0, None))(*pairs)

    def group(found: Any, number: int) -> Any:
        return jax.tree.map(lambda x: x[number * assets : (number + 1) * assets].reshape(*shape, *x.shape[1:]), found)

    (delta, paid_delta), (gamma, paid_gamma) = group(first, 0), group(both, 0)
    rho, theta = (jax.tree.map(lambda x: x[-1], found[0]) for found in (first, second))
    if not ages:
        # What is not paid today obeys the Black-Scholes equation.
        now: Any = model._at(0.0)
        weights = now.rate, (now.dividend_yield - now.rate) * now.spot, -((now.vol * now.spot) ** 2) / 2
        parts = (Slope(summary.replicates, summary.lean), summary.settled), (delta, paid_delta), (gamma, paid_gamma)
        terms = [Slope(w * (x.replicates - paid), w * x.lean) for w, (x, paid) in zip(weights, parts, strict=True)]
        theta = jax.tree.map(lambda *x: sum(x), *terms)
    found = delta, gamma, group(first, 2)[0], rho, theta, group(both, 1)[0], group(both, 2)[0]
    slopes, price = dict(zip(_INPUTS, found, strict=True)), estimate_of(summary)
    return _Run(summary, slopes, {name: slope.estimate(price) for name, slope in slopes.items()})


_run = compiled(_differentiated, "greeks cannot be differentiated again; apply jax.grad to price(...).value instead")


def greeks_by_replicate(asked: list[Request], labels: list[str]) -> list[tuple[Greeks, dict[str, jax.Array]]]:
    """Each request's Greeks, and their replicates, whose sums over contracts give the error of a total."""
    for request, label in zip(asked, labels, strict=True):
        if len(refusals := _refusals(request)) == len(_INPUTS):
            raise InputError(f"{label}{refusals['delta']}")
    results = []
    for request, run in finished(asked, labels, _run):
        price, refusals = estimate_of(run.summary), _refusals(request)
        kept = {name: found for name, found in run.estimates.items() if name not in refusals}
        estimates, failures = _sorted_out(kept, price)
        replicates = {"price": run.summary.replicates, **{name: run.slopes[name].replicates for name in estimates}}
        results.append((Greeks({"price": price, **estimates}, tuple((refusals | failures).items())), replicates))
    return results


def greeks(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: Method | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """The price and its `Greeks`, from one set of paths. The arguments are those of `price`.

    Greeks are per unit, so vega is per 1.00 of vol. Theta is per year of time passing, with dates and barrier curves
    fixed in the calendar. `tolerance` is for the price. On several assets, those by the spot or the vol are per asset.
    """

    def estimated(contracts: list[Any], labels: list[str]) -> list[Greeks]:
        asked = requests(contracts, model, key, method, paths, tolerance, sampler)
        return [found for found, _ in greeks_by_replicate(asked, labels)]

    return map_book(estimated, contract)


class Sensitivities(NamedTuple):
    """`contract` and `model` hold an `Estimate` of the price's derivative in the place of each of their numbers.

    Where the method cannot get one right they hold `None`, and `refused` gives the reason.
    """

    price: Estimate
    contract: Any
    model: Any
    refused: Any

    def __repr__(self) -> str:
        entries = jax.tree.leaves_with_path(self, lambda node: isinstance(node, Estimate))
        lines = [f"  {jax.tree_util.keystr(path)[1:]}={estimate},\n" for path, estimate in entries]
        return "Sensitivities(\n" + "".join([*lines, *(f"  {name}=refused,\n" for name in self.refused)]) + ")"


class _Reasons(dict[str, str]):
    """A dict that passes through `jit` as structure."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


jax.tree_util.register_static(_Reasons)


def sensitivities(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: Method | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """The price, and its first derivative by every number in the contract and the model, each with its standard error.

    The arguments are those of `price`. Numbers inside a plain function are not seen; a curve's or a payoff's are.
    """

    def one(contract: Any, label: str) -> Sensitivities:
        ((request, summary),) = finished(requests([contract], model, key, method, paths, tolerance, sampler), [label])
        price, (entries, shape) = estimate_of(summary), jax.tree.flatten_with_path((contract, model))
        names = [(".contract", ".model")[path[0].idx] + jax.tree_util.keystr(path[1:]) for path, _ in entries]
        leaves = {name: leaf for name, (_, leaf) in zip(names, entries, strict=True)}
        floats = [name for name in names if jnp.issubdtype(jnp.result_type(leaves[name]), jnp.floating)]
        reasons = {name: reason for name in floats if (reason := request.objection(Derivative(((name,),))))}
        if len(reasons) == len(floats):
            raise InputError(f"{label}{reasons['.model.spot']}")

        def resolved(moving: dict[str, jax.Array]) -> Request:
            terms, market = jax.tree.unflatten(shape, list({**leaves, **moving}.values()))
            return request._replace(contract=terms._resolved(jnp.shape(market.spot)), model=market._resolved())

        def slope(moving: dict[str, jax.Array]) -> Slope:
            summary = run_price(resolved(moving))
            return Slope(summary.replicates, summary.lean)

        def estimated(wanted: list[str]) -> tuple[dict[str, Estimate], dict[str, str]]:
            found = jax.jacfwd(slope)({name: jnp.asarray(leaves[name], float) for name in wanted})
            slopes = {name: Slope(jnp.moveaxis(found.replicates[name], 0, -1), found.lean[name]) for name in wanted}
            return _sorted_out({name: each.estimate(price) for name, each in slopes.items()}, price)

        functions = jax.tree.leaves(request.contract, lambda node: isinstance(node, Traced))
        for name in floats if any(isinstance(x, Traced) and x.may_jump for x in functions) else ():
            try:
                moving = {name: jnp.asarray(leaves[name], float)}
                jax.jvp(lambda moving: resolved(moving)[:0], (moving,), (moving,))
            except InputError as error:
                reasons.setdefault(name, str(error))
        estimates, failures = estimated([name for name in floats if name not in reasons])
        # One derivative that is NaN spoils those that were taken with it.
        for name in failures:
            kept, failed = estimated([name])
            estimates, reasons = estimates | kept, reasons | failed
        by_contract, by_model = jax.tree.unflatten(shape, [estimates.get(name) for name in names])
        refused = _Reasons({name[1:]: reason for name, reason in reasons.items()})
        return Sensitivities(price, by_contract, by_model, refused)

    return map_book(lambda contracts, labels: list(map(one, contracts, labels)), contract)
