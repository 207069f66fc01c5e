"""What a risk report needs of one contract: its values, and its derivatives."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core._derivatives import Derivative, inputs_of
from jaxmc.estimation._statistics import Summary
from jaxmc.models import BlackScholes
from jaxmc.verbs._greeks import greek_refusals, run_greeks
from jaxmc.verbs._price import finished, run_price
from jaxmc.verbs._request import Request
from jaxmc.verbs._slopes import Slope, Sloped, forwards_task, run_slopes
from jaxmc.verbs._sweeps import stretches_of, sweeps_gamma, swept_slopes

VOL_FIELDS = ("vol", "vols", "v0", "kappa", "theta", "vol_of_vol", "rho", "jump_rate", "jump_mean", "jump_vol")
"""The fields of a resolved model that a fit to quotes sets."""


class Risks(NamedTuple):
    """The `request` as it was run in the end, and its `value`. The `slopes` are "delta" and "gamma" by asset, and
    "vega" by each number among the model's `VOL_FIELDS`. `refused` has the reason for any that is missing."""

    request: Request
    value: Summary
    slopes: dict[str, Slope]
    refused: dict[str, str]


def risks_of(request: Request) -> Risks:
    inputs, flat = inputs_of(request), isinstance(request.model, BlackScholes)
    # A flat vol's vega is one of the Greeks, and shares their pass.
    wanted = ("delta", "gamma", "vega")[: 2 + flat]
    moving = tuple(
        at for at, x in enumerate(inputs) if x.fields[0] == "model" and x.fields[-1] in VOL_FIELDS and not flat
    )
    refused = greek_refusals(request, wanted)
    if moving and (reason := request.objection(Derivative((tuple(inputs[at] for at in moving),)))):
        refused, moving = refused | {"vega": reason}, ()
    names = tuple(name for name in wanted if name not in refused)

    backwards, curvatures = request.goes_backwards(moving), [name for name in names if name == "gamma"]
    spots = [at for at, x in enumerate(inputs) if x.fields[0] == "model" and x.fields[-1] == "spot"]
    one_sweep, stretches = backwards and "delta" in names and sweeps_gamma(request), stretches_of(request)

    def by_vols(request: Request) -> dict[Any, Slope]:
        if one_sweep:
            return swept_slopes(request, stretches, (*moving, *spots), curvatures).slopes
        return (
            swept_slopes(request, stretches, moving) if backwards else run_slopes(request, forwards_task, moving)
        ).slopes

    def run(request: Request) -> Sloped:
        """The programs compile side by side."""
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(by_vols, request)] if moving else []
            jobs += [pool.submit(lambda: run_greeks(request, names).slopes)] if names and not one_sweep else []
            value = jax.tree.map(np.asarray, run_price(request))
        return Sloped(value, {name: jax.tree.map(np.asarray, x) for job in jobs for name, x in job.result().items()})

    ((request, (value, found)),) = finished([request], [""], run)
    groups: dict[str, Any] = {name: [name] for name in names} | ({"vega": moving} if moving else {})
    groups, slopes = groups | ({"delta": spots} if one_sweep else {}), {}
    for name, own in groups.items():
        slope = jax.tree.map(lambda *x: np.concatenate([y.reshape(-1, y.shape[-1]) for y in x]), *map(found.get, own))
        if np.isfinite(slope.replicates).all():
            slopes[name] = slope
        else:
            refused[name] = "it has no finite estimate here"
    return Risks(request, value, slopes, refused)
