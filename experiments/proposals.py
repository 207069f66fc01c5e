"""The four proposals for future work in the thesis's chapter 8."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc as jm
from experiments.common import BARRIERS, Scale, Table, market, seconds_for
from experiments.contour_tables import contours
from experiments.exercise_tables import PATHS, PUT_TAU, put
from jaxmc import controls, curves
from jaxmc.methods import ContourBridge, ContourWalk, Dirichlet, LeastSquares

STEPS = np.linspace(0, 1, 513)


@jax.jit(static_argnums=1)
def _stepped_book(log_levels: jax.Array, paths: int) -> jax.Array:
    """The rival: touches on paths that are drawn once for the whole book, with a crossing test on each step."""
    spots = jm.sample_paths(market(85), STEPS[1:], paths=paths, sampler=jm.PseudoRandom())
    log_spots = jnp.log(jnp.concatenate([jnp.full((1, paths), 85.0), spots.T]))

    def touch(levels: jax.Array) -> jax.Array:
        def step(carry: tuple[jax.Array, jax.Array], at: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
            first, last = (jnp.maximum(log_spots[row] - levels[row], 0) for row in (at, at + 1))
            hit = carry[0] * jnp.exp(-2 * first * last * 512 / 0.04)
            return (carry[0] - hit, carry[1] + hit * jnp.exp(-0.05 * (at + 0.5) / 512)), None

        return 5 * jax.lax.scan(step, (jnp.ones(paths), jnp.zeros(paths)), jnp.arange(512))[0][1].mean()

    return jax.lax.map(touch, log_levels)


def book(scale: Scale) -> None:
    """One-touches on lines from 70 to 80 that rise by 10. Both methods have about the same variance."""
    paths, sampler = scale.paths(2**15), jm.PseudoRandom()
    print(f"{'barriers':>8}{'rounds alone':>14}{'shared':>8}{'differ by':>11}{'stepped':>9}{'bridged':>9}{'gain':>7}")
    for count in scale.some([10, 1, 100]):
        lines = [curves.Linear(level, 10) for level in np.linspace(80, 70, count)]
        touches, method = [jm.Touch(5, 1, lower=line) for line in lines], ContourBridge(core=8)
        alone = [jm.hitting_times(one, market(85), paths=2048, sampler=sampler) for one in touches]
        shared = jm.hitting_times(touches, market(85), method=method, paths=2048, sampler=sampler)
        rounds = [np.mean([hits.rounds for hits in found]) for found in (alone, shared)]
        stepping = partial(_stepped_book, np.log([line(STEPS) for line in lines]), paths)
        bridging = partial(jm.price, touches, market(85), method=method, paths=paths, sampler=sampler)
        apart = max(abs(x.value - y) / (2**0.5 * x.stderr) for x, y in zip(bridging(), stepping(), strict=True))
        timing = f"{'not timed':>25}"
        if not scale.quick:
            stepped, bridged = seconds_for(stepping), seconds_for(bridging)
            timing = f"{stepped:9.2f}{bridged:9.2f}{stepped / bridged:7.2f}"
        print(f"{count:8}{rounds[0]:14.1f}{rounds[1]:8.1f}{apart:8.1f} se{timing}", flush=True)


def two_barriers(scale: Scale) -> None:
    table, upper = Table(scale, 2**18), curves.LinearSine(110, -10, 3, 10, 0.0)
    for name in scale.some(["linear up", "quadratic", "sine down"]):
        table.case(f"{name}, under a falling wave", jm.Touch(5, 1, lower=BARRIERS[name], upper=upper), market(92))
        table.row("Dirichlet, 512 steps", Dirichlet(512))
        table.row("ContourBridge", ContourBridge())
        table.row("ContourWalk", ContourWalk())


def bermudan_control(scale: Scale) -> None:
    """The deviation of one path's value. T1 takes a few steps down the gradient of the standard error."""
    count = 4 if scale.quick else 16
    dates, two = np.arange(1, count + 1) / count, jm.BlackScholes([100, 100], 0.05, [0.2, 0.3], correlation=0.5)
    cases = {
        "put, Heston": (jm.Put(100), jm.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7), 2**16),
        "put on the mean of two": (jm.OnBasket(jm.Put(100), [0.5, 0.5]), two, 2**14),
    }
    print(f"{'':24}{'put-tau':>9}{'T1 = 0.2':>10}{'tuned':>8}{'at T1':>8}{'variance':>10}{'default':>9}")
    for name, (payoff, model, paths) in scale.some(list(cases.items())):
        terms = jm.Bermudan(payoff, dates), model

        def deviation(listed: Any, key: Any, terms: Any = terms, paths: int = paths) -> jax.Array:
            method = LeastSquares(listed, fit_paths=scale.paths(paths // 2))
            found = jm.price(*terms, key, method=method, paths=scale.paths(paths), sampler=jm.PseudoRandom())
            return found.stderr * found.paths**0.5

        def with_bermudan(t1: Any, key: Any, deviation: Any = deviation) -> jax.Array:
            return deviation([PUT_TAU, controls.BermudanAtExercise(t1)], key)

        steps = 1 if scale.quick else 8
        optimizer, t1 = optax.adam(optax.linear_schedule(0.12, 0.02, steps), b1=0.3), jnp.array(0.2, float)
        state, both = optimizer.init(t1), jax.jit(jax.value_and_grad(with_bermudan))
        first = both(t1, 0)[0]
        for key in range(1, steps + 1):
            update, state = optimizer.update(both(t1, key)[1], state)
            t1 = jnp.clip(t1 + update, 0.1, 0.9)
        european, tuned = deviation(PUT_TAU, 0), both(t1, 0)[0]
        default = f"{'-':>9}" if scale.quick else f"{deviation(None, 0):9.3f}"
        print(
            f"{name:24}{european:9.3f}{first:10.3f}{tuned:8.3f}{t1:8.2f}{(tuned / european) ** 2:10.2f}{default}",
            flush=True,
        )


def barrier_portfolio(scale: Scale) -> None:
    table, portfolio = Table(scale, PATHS), controls.BarrierPortfolio(8)
    for strike in scale.some([100, 90, 110]):
        table.case(f"strike {strike}", put(strike), market())
        table.row("put-tau", contours(strike))
        table.row("rebates on 8 contours", contours(strike, controls=portfolio))
        table.row("put-tau, with 16 barrier options", contours(strike, controls=[PUT_TAU, portfolio]))


TABLES: dict[str, Callable[[Scale], None]] = {
    "book": book,
    "two-barriers": two_barriers,
    "bermudan-control": bermudan_control,
    "barrier-portfolio": barrier_portfolio,
}
