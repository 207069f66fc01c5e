"""The checks that every contract, model and method should pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.sampling import PseudoRandom
from jaxmc.verbs._greeks import greeks
from jaxmc.verbs._price import price
from jaxmc.verbs._request import checked_model, requests

_KEYS, _SIGMAS = 24, 5.0


def _require(holds: Any, complaint: str) -> None:
    if not np.all(holds):
        raise AssertionError(complaint)


def check_conformance(
    contract: Any, model: Model, method: Method | None = None, *, value: Number = None, paths: int = 2**13
) -> None:
    """Tests a contract, a model or a method of your own, or a method that holds your control or basis.

    It checks that the price is finite and repeatable; that `stderr` matches the spread over keys; that it agrees with
    `value` or, without one, with the default method on pseudo-random draws; that `jit` and `vmap` give the same, and a
    bad traced spot NaN; and that delta, unless it is refused, matches a difference of prices.

    Raises:
        AssertionError: with the first check that fails.
    """
    runs = [price(contract, model, key, method=method, paths=paths) for key in range(_KEYS)]
    values, errors, biases = (np.array([getattr(run, name) for run in runs]) for name in ("value", "stderr", "bias"))
    _require(all(run.status == Status.OK for run in runs) and np.isfinite(values), f"a run is not OK: {runs[0]}")
    _require(price(contract, model, 0, method=method, paths=paths).value == values[0], "one key gives two prices")
    error, slack = np.sqrt(np.mean(errors**2)), 2 * biases.mean() + 1e3 * jnp.finfo(values.dtype).eps * abs(values[0])
    _require(values.std(ddof=1) <= 1.8 * error + slack, f"stderr is {error:.2g}, but prices vary by {values.std():.2g}")

    right, doubt = value, 0.0
    if value is None:
        other = price(contract, model, _KEYS, paths=_KEYS * paths, sampler=PseudoRandom())
        right, doubt, slack = other.value, other.stderr, slack + 2 * other.bias
    allowed = _SIGMAS * np.hypot(error / np.sqrt(_KEYS), doubt) + slack
    _require(abs(values.mean() - right) <= allowed, f"the price is {values.mean():.6g}, and should be {right:.6g}")

    market = checked_model(model)
    first = np.reshape(np.arange(np.size(market.spot)) == 0, np.shape(market.spot))

    @jax.jit
    @jax.vmap
    def moved(shift: Number, key: Number) -> Any:
        return price(contract, market._shifted(first * shift, 0.0, 0.0), key, method=method, paths=paths)

    step = 0.01 * np.ravel(market.spot)[0]
    batch = moved(
        np.append([0.0, -200 * step], np.repeat([step, -step], _KEYS)), np.append([0, 0], [*range(_KEYS)] * 2)
    )
    _require(abs(batch.value[0] - values[0]) <= error + slack, "jit and vmap change the price")
    _require(jnp.isnan(batch.value[1]) & (batch.status[1] == Status.BAD_INPUT), "a negative traced spot gives a price")

    (request,) = requests([contract], model, 0, method, None, None, None)
    if request.objection(Derivative.along("model.spot")) is None:
        delta = greeks(contract, model, _KEYS, which="delta", method=method, paths=_KEYS * paths).delta
        slopes = -np.diff(np.reshape(batch.value[2:], (2, -1)), axis=0) / (2 * step)
        found, noise = np.ravel(delta.value)[0], np.hypot(np.ravel(delta.stderr)[0], slopes.std() / np.sqrt(_KEYS - 1))
        bend = abs(batch.value[2] + batch.value[2 + _KEYS] - 2 * batch.value[0]) / step
        allowed = _SIGMAS * noise + 0.01 * abs(found) + bend / 4 + slack / step
        _require(
            abs(found - slopes.mean()) <= allowed, f"delta is {found:.4g}, but prices change by {slopes.mean():.4g}"
        )
