"""What a risk report needs of one contract: its value, and its derivatives."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core._derivatives import Derivative, inputs_of
from jaxmc.estimation._statistics import Summary
from jaxmc.verbs._greeks import greek_refusals, run_greeks
from jaxmc.verbs._price import finished, run_price
from jaxmc.verbs._request import Request
from jaxmc.verbs._slopes import Slope, Sloped, forwards_task, run_slopes
from jaxmc.verbs._sweeps import stretches_of, sweeps_gamma, swept_slopes

VOL_FIELDS = ("vol", "vols", "v0", "kappa", "theta", "vol_of_vol", "rho", "jump_rate", "jump_mean", "jump_vol")
"""The fields of a resolved model that a fit to quotes sets."""
MAIN = ("delta", "gamma", "vega")

_RISKS = {"spot": "delta", "_marks": "a cash flow", **dict.fromkeys(VOL_FIELDS, "vega")}


class Risks(NamedTuple):
    """The `request` as it was run in the end, and its `value`. The `slopes` are "theta", "gamma" as a matrix on several
    assets, and those by the request's leaves, by their paths. `vols` lists the paths of the model's `VOL_FIELDS`.
    `refused` has the reason for each kind of risk that is missing."""

    request: Request
    value: Summary
    slopes: dict[str, Slope]
    vols: list[str]
    refused: dict[str, str]


def leaves_by_path(tree: Any, stem: str = "") -> dict[str, Any]:
    return {stem + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def risks_of(request: Request, wanted: Collection[str]) -> Risks:
    """By the leaves at the `wanted` paths, the vols and a note's marks. Any sweep gives all but perhaps gamma."""
    inputs, paths, method = inputs_of(request), list(leaves_by_path(request)), request.method
    vols = [at for at, x in enumerate(inputs) if x.fields[0] == "model" and x.fields[-1] in VOL_FIELDS]
    asked = [at for at, path in enumerate(paths) if path in wanted or at in vols or path.endswith("._marks")]
    kinds = {at: _RISKS.get(inputs[at].fields[-1], f"the risk by {'.'.join(inputs[at].fields[1:])}") for at in asked}
    reasons = {at: reason for at in asked if (reason := request.objection(Derivative(((inputs[at],),))))}
    refused = {kinds[at]: reason for at, reason in reasons.items()} | greek_refusals(request, ("gamma", "theta"))
    moving = tuple(at for at in asked if at not in reasons)

    shared = method._reversible and (method._shares_sweep or request.padded() is not request)
    backwards, gamma = (
        shared or request.goes_backwards(moving),
        "cross_gamma" if np.ndim(request.model.spot) else "gamma",
    )
    greeks = [name for name, kind in ((gamma, "gamma"), ("theta", "theta")) if kind not in refused]
    curvatures = [gamma] * (backwards and gamma in greeks and sweeps_gamma(request))
    today = [at for at, x in enumerate(inputs) if x.fields == ("method", "today") and shared and "theta" in greeks]
    apart = tuple(name for name in greeks if name not in curvatures and not (today and name == "theta"))
    names, found = dict(enumerate(paths)) | dict.fromkeys(today, "theta") | {gamma: "gamma"}, dict[Any, Slope]()

    def by_leaves(request: Request) -> Sloped:
        if backwards:
            return swept_slopes(request, stretches_of(request), (*moving, *today), curvatures)
        return run_slopes(request, forwards_task, moving)

    def run(request: Request) -> Sloped:
        """The programs compile side by side. Only the main risks may call for more steps."""
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(by_leaves, request)] if moving else []
            jobs += [pool.submit(run_greeks, request, apart)] if apart else []
            value = jax.tree.map(np.asarray, run_price(request))
        found.update({at: jax.tree.map(np.asarray, x) for job in jobs for at, x in job.result().slopes.items()})
        return Sloped(value, {at: x for at, x in found.items() if at == gamma or kinds.get(at) in MAIN})

    ((request, (value, _)),) = finished([request], [""], run)
    for at in [at for at, slope in found.items() if not np.isfinite(slope.replicates).all()]:
        refused[kinds.get(at) or names.get(at, at)] = "it has no finite estimate here"
    slopes = {names.get(at, at): slope for at, slope in found.items()}
    return Risks(request, value, slopes, [paths[at] for at in vols], refused)
