"""The building blocks for estimates of one's own: `expectation` and `sample_paths`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import precisely
from jaxmc.core._derivatives import Derivative, Moves, gated, with_jacobians, without_derivatives
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    all_hold,
    count,
    enforce,
    finite,
    increasing,
    key_data,
    not_negative,
    number,
    numbers,
    rules_of,
)
from jaxmc.core._programs import as_floats, call
from jaxmc.core._tracing import missing_derivative, trace
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import simulate
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.estimation._regression import fit_controls
from jaxmc.estimation._statistics import Summary
from jaxmc.methods.paths._grid import grid_through
from jaxmc.methods.paths._pacing import pacing_until
from jaxmc.methods.paths._stepping import observed
from jaxmc.methods.paths._whole_paths import walk_dates
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws, Sampler
from jaxmc.verbs._request import checked_budget, checked_model, estimate_of, report

_PILOT_PATHS = 2**13


def _averaged(function: Any, control: Any, mean: Number, coefficient: Number, *run_terms: Any) -> Summary:
    run = Run.of(*run_terms)

    def normals(draws: Draws) -> jax.Array:
        dimensions = jnp.arange((*function.shape, 1)[0], dtype=jnp.int32)
        return jax.lax.map(draws.normal, dimensions).T.reshape(draws.size, *function.shape)

    if control is not None and coefficient is None:
        pilot = normals(run.spare_draws(0, _PILOT_PATHS))
        coefficient = jax.lax.stop_gradient(fit_controls(control(pilot)[None], function(pilot)).coefficients[0])

    def sample(draws: Draws) -> Block:
        drawn = normals(draws)
        values = function(drawn)
        taken = 0.0 if control is None else coefficient * (control(drawn) - mean)
        return Block(values - taken, paying=jnp.sum(values != 0))

    return simulate(Kernel(sample), run)


def _differentiated(terms: tuple[Any, ...], moves: Moves) -> Any:
    return with_jacobians(lambda terms: _averaged(*terms), moves)(terms)


def _objection(terms: tuple[Any, ...], derivative: Derivative) -> str | None:
    reason = "function may jump, so its derivative on each draw would be wrong; price it as a payoff"
    return missing_derivative(terms, derivative.order) or (reason if terms[0].may_jump else None)


def expectation(
    function: Callable[..., Any],
    key: Any = 0,
    *,
    dimensions: int | None = None,
    control: Callable[..., Any] | None = None,
    control_mean: Number = None,
    coefficient: Number = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Estimate:
    """Estimates the mean of a JAX function of one standard normal draw, or of a vector of `dimensions` of them.

    `control` is a function of the same draws whose mean is `control_mean`. Its `coefficient` is regressed on separate
    draws unless it is given. The other arguments are those of `price`. Derivatives are those of the function on each
    draw, so the second misses any kink.

    Args:
        function: from a draw, or a vector of draws, to one number.
        key: a JAX key or an integer seed.
        dimensions: the length of that vector.

    Returns:
        An `Estimate`.

    Examples:
        >>> print(f"{jm.expectation(jnp.exp).value:.2f}")
        1.65
    """
    shape = () if dimensions is None else (count("dimensions", dimensions),)
    if (control is None) != (control_mean is None) or (control is None and coefficient is not None):
        raise InputError("control and control_mean go together, and coefficient needs both")
    given = {"control_mean": control_mean, "coefficient": coefficient}
    terms = {name: None if value is None else number(name, value) for name, value in given.items()}
    enforce(finite(name, value) for name, value in terms.items() if value is not None)
    functions = trace("function", function, shape), None if control is None else trace("control", control, shape)
    budget = checked_budget(paths, tolerance, sampler, (functions, terms, key))
    given_terms = *functions, *terms.values(), *budget, key_data(key)
    summary = gated(
        lambda terms, moves: call(_differentiated, terms, moves), _objection, given_terms, budget[1].placement.room
    )
    report(list, summary.status)
    return estimate_of(summary)


def _time_rules(model: Model, times: Number) -> Iterator[Rule]:
    yield from rules_of(model)
    yield not_negative("times", times)
    yield increasing("times", times)


def spots(
    model: Model, times: Float[Array, " dates"], draws: Draws, steps: int = 64
) -> Float[Array, "paths dates *assets"]:
    """Risk-neutral spots on sorted `times`, for a method's block of `draws`.

    A model whose steps are not exact takes about `steps` more in between. Under a model with jumps, the paths have no
    derivatives by the times, or by a parameter that changes when the jumps come.
    """
    times, model = jnp.atleast_1d(jnp.asarray(times, float)), model._resolved()
    pacing, model = pacing_until(model, times[-1], len(times)), model._prepared(times[-1])
    grid = grid_through(
        times, jnp.zeros(0), model, pacing, 0 if model._regularity.exact_steps else count("steps", steps, 2), 0.0
    )
    drivers = model._drivers(grid.times, draws)
    reason = (
        f"paths of {model._described()} jump with the times and with what sets the pace of its jumps; "
        "hold those still, or differentiate price or path_values"
    )
    drivers = drivers._replace(log_ratio=without_derivatives(lambda same: same, drivers.log_ratio, reason))
    return observed(walk_dates(model, grid.times, drivers), model, grid.observed)


@jax.jit(static_argnums=(2, 3))
@precisely
def _drawn(model: Model, times: jax.Array, steps: int, blocks: int, *run_terms: Any) -> jax.Array:
    model, times = as_floats((model, times))
    drawn = spots(model, times, Run.of(*run_terms).first_draws(blocks), steps)
    return drawn * jnp.where(all_hold(_time_rules(model, times)), 1.0, jnp.nan)


def sample_paths(
    model: Model,
    times: Number,
    key: Any = 0,
    *,
    paths: int | None = None,
    sampler: Sampler | None = None,
    steps: int = 64,
) -> jax.Array:
    """Risk-neutral spots, with axes for `paths`, `times` and, if there are several, assets.

    A model whose steps are not exact takes about `steps` more in between. `Sobol` paths are not independent, so use
    `sampler=PseudoRandom()` if you work out a standard error yourself.

    Args:
        model: any model.
        times: in years, in rising order.
        key: a JAX key or an integer seed.
        paths: how many; 65,536 by default.

    Examples:
        >>> jm.sample_paths(model, [0.5, 1], paths=4096).shape
        (4096, 2)
    """
    model, times = checked_model(model), numbers("times", times)
    if times.ndim != 1:
        raise InputError(f"times has shape {times.shape}; give a flat sequence")
    enforce(_time_rules(model, times))
    sampler, budget = checked_budget(paths, None, sampler, ())
    return _drawn(model, times, count("steps", steps, 2), budget.blocks, sampler, budget, key_data(key))[:paths]
