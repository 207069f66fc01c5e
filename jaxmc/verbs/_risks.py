"""What a risk report needs of one contract, from two compiled programs: its values, and its derivatives."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core._derivatives import Derivative, inputs_of
from jaxmc.core._programs import call
from jaxmc.estimation._adjoint import by_pairs
from jaxmc.estimation._kernel import Budget
from jaxmc.estimation._statistics import Summary
from jaxmc.models import BlackScholes
from jaxmc.verbs._greeks import greek_refusals, greeks_task
from jaxmc.verbs._price import finished
from jaxmc.verbs._request import Request
from jaxmc.verbs._slopes import Slope, Sloped, by_reverse_mode, forwards_task, sloped

VOL_FIELDS = ("vol", "vols", "v0", "kappa", "theta", "vol_of_vol", "rho", "jump_rate", "jump_mean", "jump_vol")
"""The fields of a resolved model that a fit to quotes sets."""


class Risks(NamedTuple):
    """The `request` as it was run in the end, and its `value`. The `slopes` are "delta" and "gamma" by asset, and
    "vega" by each number among the model's `VOL_FIELDS`. `refused` has the reason for any that is missing."""

    request: Request
    value: Summary
    slopes: dict[str, Slope]
    refused: dict[str, str]


def value_of(request: Request) -> Summary:
    return jax.tree.map(np.asarray, call(Request.simulated, request))


def _slopes(both: tuple[Request, Budget], names: tuple[str, ...], moving: tuple[int, ...]) -> tuple[dict, dict]:
    request, by_vols = both[0], dict[int, Slope]()
    if moving:
        found = (
            by_reverse_mode(both, moving) if request.goes_backwards(moving) else sloped(request, forwards_task, moving)
        )
        by_vols = found.slopes
    return sloped(request, greeks_task, names).slopes if names else {}, by_vols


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

    def run(request: Request) -> Sloped:
        """The two programs compile side by side."""
        with ThreadPoolExecutor(1) as pool:
            slopes = pool.submit(call, _slopes, (request, by_pairs(request.budget)), names, moving)
            value, (by_spots, by_vols) = value_of(request), jax.tree.map(np.asarray, slopes.result())
        return Sloped(value, by_spots | by_vols)

    ((request, (value, found)),) = finished([request], [""], run)
    groups: dict[str, Any] = {name: [name] for name in names} | ({"vega": moving} if moving else {})
    slopes = {}
    for name, own in groups.items():
        slope = jax.tree.map(lambda *x: np.concatenate([y.reshape(-1, y.shape[-1]) for y in x]), *map(found.get, own))
        if np.isfinite(slope.replicates).all():
            slopes[name] = slope
        else:
            refused[name] = "it has no finite estimate here"
    return Risks(request, value, slopes, refused)
