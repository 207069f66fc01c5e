"""Each method's tunable numbers, as a vector of free ones on which a step of one is large."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import replaced
from jaxmc.methods import ContourBridge, LeastSquares, SequentialContours
from jaxmc.methods._method import Method
from jaxmc.methods.exercise._controls import early_dates
from jaxmc.verbs._request import Request


class Knobs(NamedTuple):
    start: jax.Array
    method: Callable[[jax.Array], Any]


def _dates(method: LeastSquares, request: Request) -> Knobs:
    """The log odds of each `t1` within the life. Controls for fitting follow if they are those for pricing."""
    maturity = request.contract.maturity
    shared = list(map(type, method.controls)) == list(map(type, method.rollback))

    def at(point: jax.Array) -> LeastSquares:
        dates = iter(maturity * jax.nn.sigmoid(point))
        controls = tuple(replaced(c, t1=next(dates)) if hasattr(c, "t1") else c for c in method.controls)
        return replaced(method, controls=controls, rollback=controls if shared else method.rollback)

    return Knobs(jax.scipy.special.logit(jnp.array(early_dates(method.controls)) / maturity), at)


def _contours(method: SequentialContours, request: Request) -> Knobs:
    model, life = request.model._with_some_vol(), jnp.maximum(request.contract.maturity, 1e-12)
    bound = replaced(method, extrapolate=False)
    sign, spread, heights = bound._heights(request.contract, model)
    if method.family == "free":
        # The gaps between contours, today and at maturity, are positive whatever the numbers. They add up from where
        # the paths are, at the first contour today and the last at maturity, so that a step moves those two the least.
        contours = bound._contours(request.contract, model)
        today, ends = contours.starts, contours.height(jnp.arange(1, method.count), life)
        gaps = -jnp.concatenate([jnp.diff(today), jnp.diff(ends)]) / spread

        def free(point: jax.Array) -> SequentialContours:
            starts = -spread * jnp.cumsum(jnp.exp(point[1 : method.count]))
            above_last = jax.lax.cumsum(jnp.append(jnp.exp(point[method.count :]), 0.0), reverse=True)
            ends = spread * (jnp.sinh(point[0]) + above_last)
            return replaced(method, levels=model.spot * jnp.exp(sign * starts), growths=sign * (ends - starts) / life)

        return Knobs(jnp.append(jnp.arcsinh(ends[-1] / spread), jnp.log(jnp.maximum(gaps, 1e-6))), free)

    names = [name for name in heights if name != "first_level" or method.family in (1, 2)]

    first = jnp.array([heights[name] for name in names]) / spread
    # The search for a knock-in's hit takes ever longer between steeper contours, so those stay within bounds.
    usual = jnp.array([30.0 if name == "last_level" else 6.0 for name in names])
    most = jnp.maximum(usual if request.contract._watch is not None else 1e4, 1.5 * jnp.abs(first))

    def within_family(point: jax.Array) -> SequentialContours:
        moved = spread * most * jnp.tanh(jnp.sinh(point[:-2]) / most)
        levels = {name: model.spot * jnp.exp(sign * moved[i]) for i, name in enumerate(names)}
        powers = {"k_min": jnp.exp(point[-2]), "k_max": jnp.exp(point[-2] + jnp.abs(point[-1]))}
        return replaced(method, **levels, **(powers if method.family in (4, 5) else {}))

    powers = jnp.log(jnp.array([method.k_min, method.k_max / method.k_min]))
    return Knobs(jnp.append(jnp.arcsinh(most * jnp.arctanh(first / most)), powers), within_family)


def _growth(method: ContourBridge, request: Request) -> Knobs:
    """The log of the contours' steepness above the gentlest that is allowed."""
    if getattr(request.method, "variant", None) == "vertical":
        raise InputError(
            "contours are vertical, so they have no growth to tune; that needs another variant and one barrier"
        )
    contract, model = request.contract, request.model._with_some_vol()
    gentlest, given = replaced(method, growth=None)._frame(contract, model), method._frame(contract, model)
    unit, sign = model.vol / jnp.sqrt(jnp.maximum(contract.maturity, 1e-12)), given.side.sign
    least = sign * model._drift() if method.variant == "general" else gentlest.slope
    start = jnp.log(jnp.maximum((given.slope - least) / unit, 0.02))
    return Knobs(start[None], lambda point: replaced(method, growth=sign * (least + unit * jnp.exp(point[0]))))


def knobs_of(method: Method, request: Request) -> Knobs:
    if isinstance(method, LeastSquares) and early_dates(method.controls):
        return _dates(method, request)
    if isinstance(method, SequentialContours):
        return _contours(method, request)
    if isinstance(method, ContourBridge):
        return _growth(method, request)
    start, rebuilt = ravel_pytree(method)
    if not start.size:
        raise InputError(
            f"method is a {type(method).__name__} with no number to tune; give a LeastSquares with a control such as "
            "EarlyBermudan(t1), a SequentialContours or a ContourBridge"
        )
    scale = 0.1 * jnp.where(jnp.isfinite(start), jnp.maximum(jnp.abs(start), 1.0), 1.0)
    return Knobs(jnp.zeros_like(start), lambda point: rebuilt(start + scale * point))
