"""Each path's value on the three levels of an extrapolation, and the thesis's v(0) control, which uses them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as jm
from jaxmc.estimation._regression import fit_controls
from jaxmc.methods.contours._passes import follow_contours
from jaxmc.methods.exact._schedule import nested_levels
from jaxmc.methods.exercise._following import follow_rule
from jaxmc.verbs._request import requests

BLEND = np.asarray(nested_levels(np.zeros(0, int), 3)[1])


@jax.jit(static_argnums=1)
def _controlled(request: Any, paths: int) -> jax.Array:
    method, terms, run = request.method, (request.contract, request.model), request.run()
    draws = run.spare_draws(7, paths)
    if isinstance(method, jm.methods.LeastSquares):
        fitting, pricing = method._settings(*terms)
        outcome = follow_rule(pricing, method._fitted(fitting, run), draws)
        values, changes = outcome.values, outcome.controls
    else:
        course = method._course(*terms)
        ending = follow_contours(course, method._fitted(*terms, run), method._visits(course.contours, draws), draws, ())
        european = course.european(0.0, request.model.spot)
        values, changes = european + ending.rewards, (ending.europeans - european)[:, None]
    return values - jnp.einsum("lc,lcp->lp", jax.vmap(fit_controls)(changes, values).coefficients, changes)


def level_values(method: Any, contract: Any, model: Any, key: int, paths: int) -> np.ndarray:
    """By level, finest first, and by path, after the pricing controls."""
    (request,) = requests([contract], model, key, method, paths, None, jm.PseudoRandom())
    return np.asarray(_controlled(request, paths))


def with_own_mean(values: np.ndarray) -> tuple[float, float]:
    """The estimate and the error that the thesis reports, with the finest level less its own mean as a control."""
    blended, control = BLEND @ values, values[0] - values[0].mean()
    controlled = blended - control * (control @ blended) / (control @ control)
    return controlled.mean(), controlled.std(ddof=1) / np.sqrt(len(controlled))
