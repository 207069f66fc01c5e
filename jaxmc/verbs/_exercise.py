"""The verbs for early exercise: `price_bounds`, `exercise_boundary` and `fit_exercise`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts import American, Bermudan
from jaxmc.contracts._contract import Contract
from jaxmc.core._autodiff import frozen, underived
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, all_hold, count, is_float, is_traced, replaced
from jaxmc.core._programs import call
from jaxmc.core._tables import Rows, as_frame, as_html, rows_of
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import simulate
from jaxmc.methods import LeastSquares
from jaxmc.methods._method import Need
from jaxmc.methods.exercise._continuation import ContinuationValue
from jaxmc.methods.exercise._dual import DualBound
from jaxmc.methods.exercise._least_squares import has_tables
from jaxmc.methods.exercise._method import ExerciseMethod, KeptRule, side_of
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_lognormal
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._price import map_book, priced
from jaxmc.verbs._request import Request, checked_model, estimate_of, fixed, report, requests

_BOUND_DATES = 512
_FIXED = "a fitted exercise rule cannot be differentiated; differentiate price instead"


class Bounds(NamedTuple):
    """Estimates of a value that is at most the true one, and of one that is at least the true one."""

    lower: Estimate
    upper: Estimate

    def interval(self, level: float = 0.95) -> tuple[Number, Number]:
        """An interval that holds the true value with at least this probability."""
        return self.lower.interval(level)[0], self.upper.interval(level)[1]

    def _rows(self) -> Rows:
        return [*self.lower._named_rows("lower"), *self.upper._named_rows("upper")]

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)


class ExerciseBoundary(NamedTuple):
    """The exercise region by date.

    Attributes:
        times: the dates.
        levels: the region's edge nearest to the strike; NaN on a date without exercise.
        far_levels: its other edge, which negative rates can create; else zero for a put and infinity for a call.
        probabilities: an `Estimate` of the risk-neutral probability of exercise on each date.
    """

    times: jax.Array
    levels: jax.Array
    far_levels: jax.Array
    probabilities: Estimate

    def _rows(self) -> Rows:
        odds = {"probability": self.probabilities.value, "stderr": self.probabilities.stderr}
        return rows_of(time=self.times, level=self.levels, far_level=self.far_levels, **odds)

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)


class ExerciseFit(NamedTuple):
    """A fitted exercise rule, and how the controls do under it.

    Attributes:
        method: the method with its rule fixed; give it to `price` to use the rule again.
        coefficients: by control, from a regression of the discounted payoff on all the controls.
        correlations: by control, with the discounted payoff.
        r_squared: the share of the payoff's variance that the controls remove.
        continuation: a function `(time, spots)`, whose arguments broadcast: the fitted value of not exercising then.
    """

    method: Any
    coefficients: jax.Array
    correlations: jax.Array
    r_squared: jax.Array
    continuation: ContinuationValue


def _require_option(contract: Any) -> None:
    if not isinstance(contract, American | Bermudan):
        raise InputError(f"contract is a {type(contract).__name__}; give an American or a Bermudan option")


def _require_lognormal(model: Any) -> None:
    if not is_lognormal(checked_model(model)):
        raise InputError(f"model is {model._described()}; a rule in terms of one spot needs BlackScholes on one asset")


def _least_squares(method: Any, default: LeastSquares) -> LeastSquares:
    if method is not None and not isinstance(method, LeastSquares):
        raise InputError(f"method is {type(method).__name__}; give a LeastSquares, or None")
    return default if method is None else method


def price_bounds(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: LeastSquares | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """`Bounds` on a Bermudan option, an American call or put, or a callable note.

    The arguments are those of `price`. The lower bound follows the fitted rule on fresh paths, and the upper bound is
    the dual one; under an issuer's right it is the other way round.

    Nothing is extrapolated: an American option gets 512 even dates unless `method` says otherwise.
    Beyond `BlackScholes` on one asset it gets 32. There the upper bound takes 256 inner paths on each step, but
    only one outer path for every 128 of the lower bound's, which has 2**19 by default.

    Returns:
        An `Estimate` each in `.lower` and `.upper`. `.interval(level)` holds the true value with that probability.

    Examples:
        >>> print("{:.3f} to {:.3f}".format(*jm.price_bounds(jm.Bermudan(jm.Put(100), [0.5, 1]), model).interval(0.95)))
        5.839 to 5.839
    """
    market = checked_model(model)
    dates = _BOUND_DATES if is_lognormal(market) else 32
    chosen = _least_squares(method, LeastSquares(dates=dates, spacing="even", extrapolation=1))
    if chosen.phases == 1:
        raise InputError("method has phases=1, whose foresight can lift a price above the true one; use two phases")

    def bounded(given: Any, label: str) -> Bounds:
        terms = given._resolved(np.shape(market.spot)) if isinstance(given, Contract) else None
        if terms is None or terms._right is None:
            raise InputError(
                f"contract is a {type(given).__name__}; give an American or a Bermudan, or a callable note"
            )
        if not DualBound._fits(terms, market):
            raise InputError(
                "payoff is not a Call or a Put that is convex in the spots, or there is a barrier, or the model is not "
                "free of scale, so no dates bound the American value; use a Bermudan"
            )
        pricer, plain_paths, dual_paths = chosen._finest_only(), paths, paths
        if has_tables(terms, market) and terms._watch is None:
            pricer = LeastSquares(dates=chosen.dates or 64, spacing=chosen.spacing, extrapolation=1)
        elif tolerance is None:
            plain_paths = 2**19 if paths is None else count("paths", paths)
            dual_paths = max(plain_paths // 128, min(plain_paths, 2048))
        runs = (chosen._finest_only(), plain_paths), (DualBound(pricer), dual_paths)
        found = [
            priced(requests([given], model, key, pricing, size, tolerance, sampler), [label])[0]
            for pricing, size in runs
        ]
        return Bounds(*found[:: int(terms._right)])

    return map_book(lambda contracts, labels: list(map(bounded, contracts, labels)), contract)


def _boundary(request: Request) -> tuple[Any, ...]:
    run, method = request.run(), request.method
    assert isinstance(method, ExerciseMethod)
    edges = method._edges(request.contract, request.model, run)
    summary = simulate(edges.exercised._replace(status=edges.status), run, all_hold(request.rules()))
    trust = jnp.where(summary.status >= Status.NOT_FINITE.value, jnp.nan, 1.0)
    return edges.times, trust * edges.near, trust * edges.far, summary


def exercise_boundary(contract: Any, model: BlackScholes, key: Any = 0, *, method: Any = None) -> ExerciseBoundary:
    """Where and when `method` exercises an American or Bermudan call or put of any kind.

    An extrapolating method's boundary is corrected from its finest dates to continuous exercise.

    Args:
        contract: an `American` or a `Bermudan`.
        model: `BlackScholes` on one asset.
        key: a JAX key or an integer seed.
        method: `LeastSquares`, the default, `CriticalBoundary` or `SequentialContours`.

    Returns:
        With an entry for each date: `.times` in years, the critical spots in `.levels`, any second boundary in
        `.far_levels`, and an `Estimate` of the `.probabilities` of exercise.

    Examples:
        >>> found = jm.exercise_boundary(jm.Bermudan(jm.Put(100), [0.5, 1]), model)
        >>> print(f"{found.levels[0]:.1f} {found.probabilities.value[0]:.2f}")
        90.4 0.21
    """
    _require_option(contract)
    _require_lognormal(model)
    side_of(contract.payoff)
    (request,) = requests([contract], model, key, method, None, None, None, Need.BOUNDARY)
    times, near, far, summary = fixed(_boundary, _FIXED, request)
    report(request.rules, summary.status)
    return ExerciseBoundary(times, near, far, estimate_of(summary))


def _fit(request: Request) -> tuple[KeptRule, ContinuationValue, jax.Array]:
    valid, detached = all_hold(request.rules()), frozen(request)
    assert isinstance(request.method, ExerciseMethod)
    assert isinstance(detached.method, ExerciseMethod)
    kept = detached.method._kept(detached.contract, detached.model, detached.run())
    found = kept, request.method._continuation(request.contract, request.model, request.run())
    kept, value = jax.tree.map(lambda x: x * jnp.where(valid, 1.0, jnp.nan) if is_float(x) else x, found)
    return kept, value, jnp.where(valid, 0.0, Status.BAD_INPUT.value)


def fit_exercise(contract: Any, model: BlackScholes, key: Any = 0, *, method: Any = None) -> ExerciseFit:
    """Fits the rule that `price` would, and keeps it. The rule is stated in spots, so it suits other models too.

    The continuation value is that of the finest level. A regression sees only paths in the money, so out of the money
    it is rough; the default's tables hold everywhere. It has derivatives by its arguments, and first ones by the
    contract and the model. The other results have none.

    Args:
        contract: an `American` or a `Bermudan`.
        model: `BlackScholes` on one asset.
        key: a JAX key or an integer seed.
        method: `LeastSquares`, the default, or `SequentialContours`.

    Returns:
        `.method`, which holds the rule; the function `.continuation(time, spots)`; and, with an entry for each control,
        the `.coefficients` and `.correlations` of the payoff's regression on them, with its `.r_squared`.

    Examples:
        >>> fit = jm.fit_exercise(jm.Bermudan(jm.Put(100), [0.5, 1]), model)
        >>> print(f"{fit.continuation(0.5, 90.4):.1f}")
        9.6
    """
    _require_option(contract)
    _require_lognormal(model)
    method = LeastSquares() if method is None else method
    (request,) = requests([contract], model, key, method, None, None, None, Need.RULE)
    kept, value, status = call(_fit, request)
    report(request.rules, status)
    if is_traced(request):
        kept = jax.tree.map(lambda x: underived(x, request, _FIXED) if is_float(x) else x, kept)
    return ExerciseFit(replaced(method, phases=2, **kept.fields), continuation=value, **kept.diagnosis._asdict())
