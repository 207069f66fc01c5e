"""Looks for a wrong number with a clean status: `python -m experiments.sweep`.

Each family draws hard and ordinary inputs from a seed, and has a value, and perhaps first derivatives, that are
independent of the method. An estimate with status OK must be within five standard errors plus twice its bias of that,
and ordinary input must have status OK.
"""

import argparse
import collections
import functools
import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as jm
from experiments import independent


class Case(NamedTuple):
    """The `value` is good to `doubt`. `slopes` has its derivative by some of the model's fields, and their doubts."""

    contract: Any
    model: Any
    value: float
    doubt: float = 0.0
    slopes: dict[str, tuple[float, float]] | None = None


class Dice(NamedTuple):
    random: np.random.Generator
    hard: bool

    def size(self, ordinary: tuple[float, float], hard: tuple[float, float]) -> float:
        """Even in its logarithm."""
        return float(np.exp(self.random.uniform(*np.log(hard if self.hard else ordinary))))

    def number(self, ordinary: tuple[float, float], hard: tuple[float, float]) -> float:
        return float(self.random.uniform(*(hard if self.hard else ordinary)))

    def maturity(self, longest: float = 30) -> float:
        if self.hard and self.random.random() < 0.5:
            return self.size((0, 0), (longest / 6, longest))
        return self.size((0.1, 3), (1 / 365, 0.2))

    def rate(self) -> float:
        return self.number((0, 0.06), (-0.03, 0.25))

    def vol(self) -> float:
        return self.size((0.12, 0.45), (0.03, 3))

    def strike(self, maturity: float, vol: float = 0.25) -> float:
        return 100 * np.exp(self.number((-1, 1), (-3, 3)) * min(vol * np.sqrt(maturity), 1))


def _solved(contract: Any, model: Any, twin: Any = None, digits: float = 1e-8) -> Case:
    value = jm.reference.price(contract, twin or model)
    return Case(contract, model, value, digits * abs(value) + 1e-11)


def _black_scholes(dice: Dice) -> jm.BlackScholes:
    return jm.BlackScholes(100, dice.rate(), dice.vol(), dice.number((0, 0.03), (0, 0.1)))


def _heston(dice: Dice) -> jm.Heston:
    v0, theta = (dice.size((0.02, 0.1), (0.002, 0.5)) for _ in range(2))
    rho = float(np.clip(dice.number((-0.8, -0.2), (-1.2, 1.1)), -1, 1))
    return jm.Heston(100, dice.rate(), v0, dice.size((1, 4), (0.1, 20)), theta, dice.size((0.2, 0.7), (0.3, 2)), rho)


def _merton(dice: Dice) -> jm.Merton:
    rate = dice.size((0.2, 3), (0.01, 40))
    scale = min(1, 2 / np.sqrt(rate))
    jumps = scale * dice.number((-0.2, 0), (-0.6, 0.4)), scale * dice.size((0.05, 0.2), (0.01, 0.5))
    return jm.Merton(100, dice.rate(), dice.size((0.1, 0.3), (0.02, 0.8)), rate, *jumps)


def _clocked(kind: Any) -> Callable[[Dice], Any]:
    def drawn(dice: Dice) -> Any:
        vol, nu = dice.size((0.12, 0.3), (0.05, 0.6)), dice.size((0.1, 0.5), (0.002, 1.5))
        theta = min(dice.number((-0.3, 0), (-0.6, 0.3)), 0.4 / nu - vol**2 / 2)
        return kind(100, dice.rate(), vol, nu, theta)

    return drawn


def _european(payoff: Any, model_of: Callable[[Dice], Any]) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        maturity = dice.maturity()
        return _solved(jm.European(payoff(dice.strike(maturity)), maturity), model_of(dice))

    return drawn


def _lognormal(build: Callable[[float, float, float], Any], digits: float) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        model, maturity = _black_scholes(dice), dice.maturity()
        lower = 100 * np.exp(-dice.size((0.3, 1.5), (0.02, 3)) * min(model.vol * np.sqrt(maturity), 1))
        return _solved(build(dice.strike(maturity, model.vol), maturity, lower), model, digits=digits)

    return drawn


def _lookback(dice: Dice) -> Case:
    model, maturity = _black_scholes(dice), dice.maturity()
    strike = dice.strike(maturity, model.vol)
    value = independent.lookback_call(strike, maturity, model)
    return Case(jm.Lookback(jm.Call(strike), maturity), model, value, 1e-8 * value)


def _exchange(style: Any, payoff: Any) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        maturity, vols = dice.maturity(10), [dice.vol(), dice.vol()]
        yields = [dice.number((0, 0.08), (0, 0.2)) for _ in range(2)]
        correlation = dice.number((-0.3, 0.8), (-0.95, 0.95))
        model = jm.BlackScholes([dice.strike(maturity), 100], dice.rate(), vols, yields, correlation=correlation)
        value = independent.exchange(style, maturity, model)
        return Case(style(payoff, maturity), model, value, 2e-5 * value if style is jm.American else 1e-9)

    return drawn


def _maximum(model_of: Callable[[Dice], Any]) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        model, maturity = model_of(dice), dice.maturity(10)
        value = independent.mean_maximum(maturity, model)
        return Case(jm.Lookback(jm.Call(0), maturity), model, value, 1e-4 * abs(value - 100))

    return drawn


def _merton_knock_out(dice: Dice) -> Case:
    model, maturity = _merton(dice), dice.maturity(3)
    lower = 100 * np.exp(-dice.size((0.05, 0.3), (0.01, 0.5)) * np.sqrt(maturity))
    value, stderr = independent.merton_knock_out(100, maturity, lower, model)
    return Case(jm.KnockOut(jm.European(jm.Call(100), maturity), lower=lower), model, value, 5 * stderr)


def _skew(dice: Dice) -> Case:
    maturity, vol, elasticity = dice.maturity(10), dice.size((0.15, 0.3), (0.1, 0.6)), -dice.size((0.2, 0.8), (0.3, 4))
    strike = dice.strike(maturity, vol / 2)
    value = independent.constant_elasticity_put(strike, maturity, vol, elasticity)
    model = jm.LocalVol(100, 0, lambda t, spot: vol * (spot / 100) ** elasticity)
    return Case(jm.European(jm.Put(strike), maturity), model, value, 1e-7)


class Eventful(jm.CustomModel):
    spot: float
    rate: float
    vol: float
    burst: float
    start: float
    end: float
    dividend_yield: float = 0.0

    def step(self, state: Any, spot: Any, time: Any, wait: Any, normals: Any) -> tuple[Any, Any, Any]:
        variance = jnp.where((time >= self.start) & (time < self.end), self.burst, self.vol) ** 2 * wait
        return -variance / 2, variance, state


def _event(build: Callable[[float, float, float], Any], custom: bool = False) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        maturity, rate, vol = dice.maturity(10), dice.rate(), dice.size((0.12, 0.45), (0.03, 1.5))
        middle, half = maturity * dice.random.uniform(0.1, 0.8), maturity * dice.size((0.01, 0.1), (1e-4, 0.02))
        burst = vol * np.sqrt(1 + dice.size((0.02, 0.3), (0.05, 3)) * maturity / (2 * half))
        times = np.array([middle - half, middle + half])
        model: Any = jm.LocalVol(100, rate, lambda t, spot: jnp.where(jnp.abs(t - middle) < half, burst, vol))
        model = Eventful(100, rate, vol, burst, *times) if custom else model
        contract = build(dice.strike(maturity, vol), maturity, 100 * np.exp(-min(vol * np.sqrt(maturity), 1)))
        return _solved(contract, model, jm.BlackScholes(100, rate, jm.TermStructure(times, [vol, burst, vol])), 1e-4)

    return drawn


def _quotes(dice: Dice) -> tuple[jm.Quotes, float]:
    rate, rho = dice.number((0, 0.05), (-0.01, 0.08)), dice.number((-0.8, -0.4), (-0.9, 0.3))
    eta = dice.number((0.4, 0.9), (0.7, 1)) * 2 / (1 + abs(rho))
    return independent.equity_quotes(dice.size((0.15, 0.3), (0.13, 0.6)), rho, eta, rate), rate


def _with_slopes(contract: Any, model: Any, value_of: Callable[[Any], float], doubt: float, *fields: str) -> Case:
    """By central differences."""
    value, slopes = value_of(model), {}
    for name in fields:
        step, field = 0.01 if name == "spot" else 1e-4, operator.attrgetter(name)
        down, up = (eqx.tree_at(field, model, field(model) + sign * step) for sign in (-1, 1))
        slope = (value_of(up) - value_of(down)) / (2 * step)
        slopes[name] = slope, 1e-3 * abs(slope) + 10 * doubt
    return Case(contract, model, value, doubt, slopes)


def _on_a_surface(contract_of: Callable[[Dice], Any], solve: Callable[[Any, Any], Any]) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        (quotes, rate), contract = _quotes(dice), contract_of(dice)
        model = jm.LocalVol.from_quotes(quotes, 100, rate)
        case = _with_slopes(contract, model, lambda model: float(solve(contract, model)(100)), 1e-3, "shift", "rate")
        return case._replace(slopes=case.slopes | {"spot": (float(solve(contract, model)(100, 1)), 2e-4)})

    return drawn


def _quanto(dice: Dice) -> Case:
    """Under a local vol that is flat, the drift goes step by step, and the value is the lognormal one."""
    flat, maturity = _black_scholes(dice), dice.maturity()
    terms = dice.rate(), dice.size((0.05, 0.15), (0.01, 0.6)), dice.number((-0.6, 0.6), (-1, 1))
    local = jm.LocalVol(100, flat.rate, jax.tree_util.Partial(_level, flat.vol), flat.dividend_yield)
    put = jm.European(jm.Put(dice.strike(maturity, flat.vol)), maturity)
    return _solved(put, jm.Quanto(local, *terms), jm.Quanto(flat, *terms))


def _level(vol: float, time: float, spot: float) -> Any:
    return vol + 0 * spot


def _mixed(dice: Dice) -> Case:
    """The doubt is a tenth of a vol point at the money."""
    (quotes, rate), put = _quotes(dice), _put(dice)
    local = jm.LocalVol.from_quotes(quotes, 100, rate)
    variance = dice.size((0.02, 0.08), (0.02, 0.3))
    terms = (
        dice.size((1, 3), (0.5, 8)),
        variance,
        dice.size((1, 3), (2, 5)) * variance**0.5,
        dice.number((-0.8, -0.3), (-0.9, 0.3)),
    )
    value = float(independent.european_on_a_grid(put, local)(100))
    return Case(put, jm.StochasticLocalVol(local, variance, *terms), value, 0.04 * put.maturity**0.5)


def _rough(dice: Dice) -> Case:
    maturity, vol = dice.maturity(5), dice.size((0.15, 0.3), (0.05, 0.8))
    terms = dice.size((0.07, 0.2), (0.03, 0.5)), dice.size((0.8, 1.9), (0.3, 2.5)), dice.number((-0.9, -0.4), (-1, 0.3))
    model, strike = jm.RoughBergomi(100, 0, vol**2, *terms), dice.strike(maturity, vol / 2)
    value, stderr = independent.rough_put(strike, maturity, model, 256, 2**15)
    return Case(jm.European(jm.Put(strike), maturity), model, value, 5 * stderr)


def _put(dice: Dice) -> jm.European:
    maturity = dice.maturity(4)
    return jm.European(jm.Put(dice.strike(maturity, 0.12)), maturity)


def _note(dice: Dice) -> jm.Autocallable:
    dates = dice.size((0.1, 0.5), (2 / 365, 0.1)) + dice.number((0.25, 0.5), (0.1, 0.8)) * np.arange(4)
    return jm.Autocallable(dates, dice.number((95, 105), (90, 130)), coupon=0.03, knock_in=0.7)


def _fitted_heston(dice: Dice) -> jm.Heston:
    quotes, rate = _quotes(dice)
    return jax.tree.map(float, jm.calibrate(jm.Heston(100, rate, 0.04, 2, 0.04, 0.7, -0.5), quotes).model)


def _heston_put(dice: Dice) -> Case:
    put, model = _put(dice), _fitted_heston(dice)
    return _with_slopes(put, model, lambda model: jm.reference.price(put, model), 1e-7, "spot", "v0", "rho", "rate")


def _cliquet(model_of: Callable[[Dice], Any]) -> Callable[[Dice], Case]:
    def drawn(dice: Dice) -> Case:
        dates, limit = dice.size((1, 3), (0.25, 6)) * np.arange(1, 13) / 12, dice.size((0.02, 0.08), (0.01, 0.1))
        cliquet = jm.Cliquet(dates, local_floor=-limit, local_cap=limit)
        value_of = functools.partial(independent.heston_cliquet, dates, -limit, limit)
        return _with_slopes(cliquet, model_of(dice), value_of, 1e-4, "theta", "rate")

    return drawn


def _call(strike: float, maturity: float, lower: float) -> Any:
    return jm.European(jm.Call(strike), maturity)


def _knock_out(strike: float, maturity: float, lower: float) -> Any:
    return jm.KnockOut(_call(strike, maturity, lower), lower=lower)


_JUMPS = {"merton": _merton, "gamma": _clocked(jm.VarianceGamma), "nig": _clocked(jm.NormalInverseGaussian)}
_SPREAD = jm.OnBasket(jm.Call(0), [1, -1])
FAMILIES: dict[str, Callable[[Dice], Case]] = {
    **{
        f"{name}-{payoff.__name__.lower()}": _european(payoff, model_of)
        for name, model_of in ({"lognormal": _black_scholes, "heston": _heston} | _JUMPS).items()
        for payoff in (jm.Call, jm.Put, jm.DigitalCall)
    },
    "lognormal-asian": _lognormal(lambda k, end, _: jm.Asian(jm.Call(k), end * np.arange(1, 13) / 12), 1e-5),
    "lognormal-knock-out": _lognormal(_knock_out, 1e-7),
    "lognormal-american": _lognormal(lambda strike, end, _: jm.American(jm.Put(strike), end), 3e-5),
    "lognormal-lookback": _lookback,
    "exchange": _exchange(jm.European, _SPREAD),
    "exchange-written": _exchange(jm.European, lambda spots: jnp.maximum(spots[0] - spots[1], 0)),
    "exchange-american": _exchange(jm.American, _SPREAD),
    **{f"{name}-lookback": _maximum(model_of) for name, model_of in _JUMPS.items()},
    "merton-knock-out": _merton_knock_out,
    "local-skew": _skew,
    "local-event-call": _event(_call),
    "local-event-knock-out": _event(_knock_out),
    "custom-event-call": _event(_call, custom=True),
    "surface-put": _on_a_surface(_put, independent.european_on_a_grid),
    "surface-note": _on_a_surface(_note, independent.note_on_a_grid),
    "quanto-put": _quanto,
    "slv-put": _mixed,
    "rough-put": _rough,
    "fitted-heston-put": _heston_put,
    "fitted-heston-cliquet": _cliquet(_fitted_heston),
}


def _figures(case: Case, key: int, paths: int) -> dict[str, tuple[jm.Estimate, float, float]]:
    """Each estimate, with its right value and the doubt in that."""
    if case.slopes is None:
        return {"price": (jm.price(case.contract, case.model, key, paths=paths), case.value, case.doubt)}
    risks = jm.sensitivities(case.contract, case.model, key, paths=paths)
    slopes = {name: (getattr(risks.model, name), *right) for name, right in case.slopes.items()}
    return {"price": (risks.price, case.value, case.doubt)} | slopes


def sweep(name: str, count: int, seed: int, paths: int) -> collections.Counter[str]:
    """Tries `count` hard inputs and a third as many ordinary ones. Prints each fault, and counts the outcomes."""
    random, outcomes = np.random.default_rng([seed, *name.encode()]), collections.Counter[str]()
    for key, hard in enumerate([True] * count + [False] * -(-count // 3)):
        try:
            with warnings.catch_warnings(action="error", category=jm.AccuracyWarning):
                case = FAMILIES[name](Dice(random, hard))
        except jm.AccuracyWarning:
            outcomes["no reference"] += 1
            continue
        with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
            figures = _figures(case, key, paths)
        for figure, (found, value, doubt) in figures.items():
            close = abs(found.value - value) <= 5 * found.stderr + 2 * found.bias + doubt
            outcome = ("flagged" if hard else "FAULT") if found.status else "right" if close else "FAULT"
            outcomes[outcome] += 1
            if outcome == "FAULT":
                numbers = [np.round(x, 6).tolist() for x in jax.tree.leaves((case.contract, case.model))]
                print(f"  {name}, key {key}: {figure} {found} for {value:.9g}, from {numbers}", flush=True)
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.sweep", description=__doc__)
    parser.add_argument("only", nargs="*", metavar="TEXT", help="take the families whose name holds one of these")
    parser.add_argument("--count", type=int, default=24, help="hard inputs for each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--paths", type=int, default=2**16)
    arguments, total = parser.parse_args(), collections.Counter[str]()
    jax.config.update("jax_enable_x64", True)
    for name in FAMILIES:
        if any(text in name for text in arguments.only or [""]):
            total += (outcomes := sweep(name, arguments.count, arguments.seed, arguments.paths))
            print(f"{name}: {dict(outcomes)}", flush=True)
            jax.clear_caches()
    print(f"all: {dict(total)}")
    sys.exit(total["FAULT"] > 0)


if __name__ == "__main__":
    main()
