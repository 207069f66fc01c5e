"""What derivatives cost, warm and counted in prices, and a C++ adjoint engine beside ours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as jm
from experiments.benchmarks.processes import SETUP, run
from experiments.benchmarks.speed import timed
from experiments.common import BARRIERS, DATES, market

TIMES, SPOTS = np.linspace(0, 1, 30), np.linspace(40, 215, 36)
NODES = 0.25 * (0.6 + 0.8 / (1 + (SPOTS / 100) ** 3)) * (1 + 0.2 * np.exp(-TIMES[:, None]))
PUT = jm.European(jm.Put(100), 1)


def _hats(place: jax.Array, knots: np.ndarray) -> jax.Array:
    return jnp.maximum(1 - jnp.abs(jnp.clip(place, knots[0], knots[-1]) - knots) / (knots[1] - knots[0]), 0.0)


def _searched(nodes: jax.Array, time: jax.Array, spot: jax.Array) -> jax.Array:
    return jnp.interp(spot, SPOTS, jax.vmap(lambda column: jnp.interp(time, TIMES, column), 1)(nodes))


def _bilinear(nodes: jax.Array, time: jax.Array, spot: jax.Array) -> jax.Array:
    """The same function. It costs more at each spot, but is seen to have no jump, which spares a grid some checks."""
    return _hats(time, TIMES) @ nodes @ _hats(spot, SPOTS)


def _surface(form: Callable[..., jax.Array] = _searched) -> jm.LocalVol:
    return jm.LocalVol(100, 0.03, jax.tree_util.Partial(form, NODES), 0.01)


def in_prices(name: str, contract: Any, model: Any, *verbs: Callable[..., Any]) -> None:
    """The least time of each in rounds that take turns, so that a slow spell of the machine falls on all."""
    rounds = [[timed(verb, contract, model)[1] for verb in (jm.price, *verbs)] for _ in range(6)]
    alone, *others = np.min(rounds, axis=0)
    costs = ", ".join(f"{verb.__name__} {seconds / alone:.1f}" for verb, seconds in zip(verbs, others, strict=True))
    print(f"{name}: a price takes {alone:.3f} s; in prices, {costs}", flush=True)
    jax.clear_caches()


def grad(contract: Any, model: Any) -> Any:
    return jax.grad(lambda moved: jm.price(contract, moved).value)(model)


def gradients() -> None:
    pieces = jm.BlackScholes(100, 0.05, jm.TermStructure(np.arange(1, 200) / 200, np.full(200, 0.2)))
    twenty = jm.BlackScholes([100] * 20, 0.05, np.linspace(0.2, 0.3, 20), correlation=0.4 + 0.6 * np.eye(20))
    in_prices("knock-in put, 1,080 nodes", jm.KnockIn(PUT, lower=80), _surface(), grad, jm.sensitivities)
    in_prices("Asian, 200 pieces", jm.Asian(jm.Call(100), np.arange(1, 53) / 52), pieces, grad)
    in_prices("Bermudan, 200 pieces", jm.Bermudan(jm.Put(100), DATES), pieces, grad)
    in_prices("basket of 20", jm.European(jm.OnBasket(jm.Call(100), np.full(20, 0.05)), 1), twenty, grad)
    in_prices("curved knock-in", jm.KnockIn(jm.European(jm.Call(100), 1), lower=BARRIERS["sine up"]), market(85), grad)


def all_greeks() -> None:
    models = {
        "Black-Scholes": market(),
        "Heston": jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7),
        "Merton": jm.Merton(100, 0.03, 0.2, 0.3, -0.12, 0.15),
        "CEV": jm.LocalVol(100, 0.03, lambda t, s: 2.5 / jnp.sqrt(s)),
    }
    for name, model in models.items():
        in_prices(f"knock-in put, {name}", jm.KnockIn(PUT, lower=80), model, jm.greeks)


def gradient_memory() -> None:
    script = """
asian, times = jm.Asian(jm.Call(100), jnp.arange(1, 53) / 52), jnp.arange(1, 200) / 200
value = lambda vols: jm.price(asian, jm.BlackScholes(100, 0.05, jm.TermStructure(times, vols)), paths=2**{}).value
jax.grad(value)(jnp.full(200, 0.2)).block_until_ready()
"""
    few, many = (run("-c", SETUP + script.format(power)).megabytes for power in (18, 22))
    print(f"a gradient's peak memory: {few:.0f} MB at 2^18 paths, and {many / few:.2f} times that at 2^22")


def _dal_risks(paths: int, smoothing: float) -> tuple[float, np.ndarray]:
    """A put of 52 weeks that knocks in at 80 on weekly dates, on dal-python's Sobol points with a Brownian bridge."""
    import dal

    today = dal.Date_(2025, 1, 1)
    dal.EvaluationDate_Set(today)
    events = ["IF spot() <= 80 THEN hit = 1 END"] * 52
    events[-1] += " put pays hit * MAX(100 - spot(), 0)"
    product = dal.Product_New([dal.Cell_(today.AddDays(7 * week)) for week in range(1, 53)], events)
    surface = dal.LocalVolSurfaceData_New("vol", SPOTS, TIMES, dal.DoubleMatrix_(NODES.T.tolist()))
    flat = dal.BSModelData_New(100.0, 0.2, 0.03, 0.01)
    model = dal.BSLocalVolModelData_New("model", "EQ[A]", "USD", "W", flat, surface)
    found = dal.MonteCarlo_Value(product, model, paths, "sobol", True, True, smoothing, True)
    risks = np.array([risk for name, risk in found.items() if "vol" in name.lower()])
    assert risks.size == NODES.size
    return found["PV"], risks


def against_dal() -> None:
    """dal-python gives no errors, so they are distances from its own long run, which leave out its smoothing's bias."""
    weeks = np.arange(1, 53) * 7 / 365
    option = jm.KnockIn(jm.European(jm.Put(100), weeks[-1]), lower=80, dates=weeks)
    right = jm.sensitivities(option, _surface(_bilinear), method=jm.methods.FiniteDifferences(1024, 1025))
    ours = {}
    for name, method in (("simulation", None), ("the grid", jm.methods.FiniteDifferences(64, 97))):
        runs = [
            timed(jm.sensitivities, option, _surface(_bilinear if method else _searched), method=method)
            for _ in range(4)
        ]
        found, seconds = runs[0][0], min(seconds for _, seconds in runs)
        risks, exact = found.model.vol.args[0], right.model.vol.args[0].value
        errors = found.price.stderr, np.linalg.norm(risks.stderr)
        if method is not None:
            errors = abs(found.price.value - right.price.value), np.linalg.norm(risks.value - exact)
        ours[name] = np.array([errors[0], errors[1] / np.linalg.norm(exact)]), seconds
        print(f"{name}: {found.price.value:.4f} ± {errors[0]:.4f}, risks to {ours[name][0][1]:.1%}, {seconds:.3f} s")
    for smoothing in (0.5, 2.0):
        limit = _dal_risks(2**20, smoothing)
        runs = [timed(_dal_risks, paths, smoothing) for paths in range(2**15, 3 * 2**15 + 1, 2**14)]
        misses = [(x[0] - limit[0], np.linalg.norm(x[1] - limit[1]) / np.linalg.norm(limit[1])) for x, _ in runs]
        theirs, time = np.sqrt(np.mean(np.square(misses), axis=0)), np.mean([time for _, time in runs])
        print(f"dal-python at {smoothing}: {limit[0]:.4f} ± {theirs[0]:.4f}, risks to {theirs[1]:.1%}, {time:.2f} s")
        for name, (errors, seconds) in ours.items():
            ratios = (theirs / errors) ** 2 * time / seconds
            print(f"  to the errors of {name} it takes {ratios[0]:.2g} and {ratios[1]:.2g} times as long")
