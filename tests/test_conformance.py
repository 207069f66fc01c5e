"""Every pair of a contract and a method in the manual's table, on ordinary and awkward inputs."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as jm
from jaxmc.verbs._request import requests
from tests.support import agrees, simulated

QUARTERS = np.arange(1, 5) / 4
PLAIN, ONE, OTHER = (
    "`European`, `Asian`, `PathOption`",
    "One barrier, watched throughout",
    "Two barriers, or a window",
)
KNOCKED_PATH = "A knock of an `Asian` or a `PathOption`"


def contracts(unit, maturity, on=lambda payoff: payoff):
    """By name, the table's row and a contract on a spot of 100 units. Dates that must differ stay apart."""
    put, dates, low = on(jm.Put(104 * unit)), np.arange(1, 5) * jnp.maximum(maturity, 1e-12) / 4, 97 * unit
    european, american, bermudan = jm.European(put, maturity), jm.American(put, maturity), jm.Bermudan(put, dates)
    shares = {"share_at_hit": 0.1, "floor_at_hit": 5 * unit, "share_at_end": 0.05, "floor_at_end": 5 * unit}
    rising = jm.curves.Exponential(low, 0.1)
    return {
        "European": (PLAIN, european),
        "Asian": (PLAIN, jm.Asian(put, dates)),
        "PathOption": (PLAIN, jm.PathOption(lambda spots: spots.max() - spots.min(), dates)),
        "Lookback": ("`Lookback`, on one asset", jm.Lookback(put, maturity, extreme="min")),
        "knock-out": (ONE, jm.KnockOut(european, upper=103 * unit, rebate=unit)),
        "knock-in": (ONE, jm.KnockIn(european, lower=rising, rebate=unit)),
        "Touch": (ONE, jm.Touch(5 * unit, maturity, lower=rising)),
        "Recovery": (ONE, jm.Recovery(maturity, lower=low, **shares)),
        "two barriers": (OTHER, jm.KnockOut(european, lower=80 * unit, upper=104 * unit, rebate=unit)),
        "knock-out Asian": (KNOCKED_PATH, jm.KnockOut(jm.Asian(put, dates), lower=85 * unit, dates=dates)),
        "Bermudan": ("`Bermudan`", bermudan),
        "American": ("`American`", american),
        "knock-in Bermudan": ("`KnockIn` of a `Bermudan`", jm.KnockIn(bermudan, lower=rising)),
        "knock-in American": ("`KnockIn` of an `American`", jm.KnockIn(american, lower=rising)),
        "knock-out Bermudan": ("`KnockOut` of either", jm.KnockOut(bermudan, upper=115 * unit)),
        "knock-out American": ("`KnockOut` of either", jm.KnockOut(american, upper=115 * unit)),
    }


def manual():
    lines = (Path(__file__).parents[1] / "docs/methods.md").read_text(encoding="utf-8").split("\n\n| ")[1].splitlines()
    rows = [line.strip("| ").split(" | ") for line in lines[2:] if line.startswith("|")]
    return {row[0]: [re.findall(r"`(\w+)`", cell) for cell in row[1:]] for row in rows}


TABLE, EXACT = manual(), ("Analytic", "Convolution", "FiniteDifferences")
ROWS = {name: row for name, (row, _) in contracts(1.0, 1.0).items()}
FEWER_DATES = {
    "LeastSquares": {"dates": 32},
    "CriticalBoundary": {"dates": 16, "fit_paths": 2**10},
    "SequentialContours": {"count": 32, "fit_paths": 2**11},
    "ContourWalk": {"exercise_dates": 64},
    "Dirichlet": {"steps": 32},
    "BrownianBridge": {"steps": 32},
}

LARGEST_STDERR = {"ContourWalk": 2e-4, "CriticalBoundary": 1e-4, "LeastSquares": 0.01, "SequentialContours": 0.01}
LARGEST_STDERR |= dict.fromkeys(("TimeGrid", "ContourBridge", "BrownianBridge", "Dirichlet"), 0.05)
"""As shares of the value, at 2,048 paths."""

CASES = np.array(
    [
        # The unit, maturity, rate and vol; then the maturity and vol of the limit that gives the expected value.
        [1, 1, 0.05, 0.2, 1, 0.2],
        [1e-6, 1, 0.05, 0.2, 1, 0.2],
        [1e6, 1, -0.03, 0.2, 1, 0.2],
        [1, 1, 0, 0.2, 1, 0.2],
        [1, 1, 0.05, 0, 1, 0],
        [1, 1, -0.04, 1e-7, 1, 0],
        [1, 0, 0.05, 0.2, 0, 0.2],
        [1, 1e-11, 0.05, 0.2, 0, 0.2],
        [1, 1, 0.05, -0.2, 1, 0.2],
    ]
)


def lookback(maturity, rate, vol):
    """The put on the minimum is an integral of the chances that the minimum is below each level."""
    drift, spread = (rate - vol**2 / 2) * maturity, vol * np.sqrt(maturity)

    def below(level):
        x = np.log(level / 100)
        return stats.norm.cdf(x, drift, spread) + np.exp(2 * drift * x / spread**2) * stats.norm.cdf(x, -drift, spread)

    depth = integrate.quad(below, 10, 100)[0] if spread else 100 * (1 - min(np.exp(drift), 1))
    return np.exp(-rate * maturity) * (4 + depth)


@functools.cache
def expected(name, maturity, rate, vol):
    model = jm.BlackScholes(100, rate, vol)
    by_path = {
        "PathOption": lambda spots: np.ptp(spots, axis=1),
        "knock-out Asian": lambda spots: np.maximum(104 - spots.mean(axis=1), 0) * (spots.min(axis=1) > 85),
    }
    if name in by_path:
        return simulated(by_path[name], model, QUARTERS * maturity)
    if name == "Lookback":
        return lookback(maturity, rate, vol)
    return jm.reference.price(contracts(1.0, maturity)[name][1], model)


def pairs():
    """Float32 counts as slow, and so do the largest programs. In float32, an American option stands for the Bermudan
    whose steps it takes."""
    for name, row in ROWS.items():
        for kind in TABLE[row][0]:
            large = name.startswith("knock-in ") or kind in ("ContourBridge", "SequentialContours")
            yield pytest.param(name, kind, "float64", marks=[pytest.mark.slow] * large)
            if not name.endswith("Bermudan"):
                yield pytest.param(name, kind, "float32", marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "kind", "precision"), list(pairs()))
def test_every_pair_under_jit_and_vmap(name, kind, precision):
    method = getattr(jm.methods, kind)(**FEWER_DATES.get(kind, {}))
    # Between two barriers, the noise in the grid's estimate of its bias would else be as large as the bound on it.
    paths = 2**15 if (name, kind) == ("two barriers", "TimeGrid") else 2048

    def priced(unit, maturity, rate, vol):
        contract = contracts(unit, maturity)[name][1]
        return jm.price(contract, jm.BlackScholes(100 * unit, rate, vol), method=method, paths=paths)

    # Each program runs once, and most on so few paths that optimising them would only cost time.
    level = int(paths > 2048 or kind == "SequentialContours")
    run = jax.jit(jax.vmap(priced), compiler_options={"xla_backend_optimization_level": level})
    with jax.enable_x64(precision == "float64"):
        batch = jax.tree.map(np.asarray, run(*CASES.T[:4]))
    assert batch.value.dtype == precision
    assert batch.status[-1] == jm.Status.BAD_INPUT
    assert np.isnan(batch.value[-1])
    for case, (unit, _, rate, _, maturity, vol) in enumerate(CASES[:-1]):
        value, stderr, bias = (field[case] / unit for field in (batch.value, batch.stderr, batch.bias))
        right = expected(name, maturity, rate, vol)
        assert stderr < (LARGEST_STDERR[kind] * right if vol * maturity else 0) + 2e-4, CASES[case]
        # Without noise, these wait for their next date after a knock-in, and count that wait as bias.
        waits = name == "knock-in American" and kind != "ContourWalk" and not vol
        assert bias < (0.4 if waits else 0.01 * right + 1e-4), CASES[case]
        assert abs(value - right) <= 4.5 * stderr + bias + 1e-5 * right + 1e-4, (CASES[case], value, right)
        assert batch.status[case] == jm.Status.OK or right < 1e-4, CASES[case]


class Still(jm.CustomModel):
    spot: float = 100.0
    rate: float = 0.05
    dividend_yield: float = 0.0

    def step(self, state, spot, time, wait, normals):
        return 0.0, 0.0, state


MODELS = [
    (0, jm.BlackScholes(100, 0.05, 0.2, 0.01)),
    (1, jm.BlackScholes(100, 0.05, 0.2, dividends=[(0.5, 1)])),
    (1, jm.BlackScholes(100, 0.05, jm.TermStructure([0.5], [0.2, 0.3]))),
    (2, jm.VarianceGamma(100, 0.05, 0.2, 0.2, -0.1)),
    (2, jm.NormalInverseGaussian(100, 0.05, 0.2, 0.2, -0.1)),
    (3, jm.BlackScholes([100, 100], 0.05, 0.2)),
    (3, jm.Heston(100, 0.05, 0.04, 1, 0.04, 0.5, -0.5)),
    (3, jm.Merton(100, 0.05, 0.2, 1, -0.1, 0.1)),
    (3, jm.LocalVol(100, 0.05, lambda t, spot: 20 / spot)),
    (3, Still()),
]


@pytest.mark.parametrize(("column", "model"), MODELS, ids=lambda x: x._described() if x not in range(4) else "")
def test_the_table_holds_and_every_other_pair_is_refused(column, model):
    several = np.ndim(model.spot) > 0
    methods = {kind: getattr(jm.methods, kind)() for kind in jm.methods.__all__ if kind not in EXACT}
    methods["ContourBridge"] = jm.methods.ContourBridge("vertical")
    for name, (row, contract) in contracts(1.0, 1.0, jm.OnMin if several else lambda payoff: payoff).items():
        if several and name in ("Lookback", "Recovery"):
            with pytest.raises(jm.InputError, match="one asset"):
                jm.price(contract, model)
            continue
        fitting = TABLE[row][column]
        for kind, method in methods.items():
            if kind in fitting:
                given, default = (requests([contract], model, 0, x, None, None, None)[0] for x in (method, None))
                assert (given.method._name, default.method._name) == (kind, fitting[0])
                continue
            advice = f"; use {' or '.join(fitting)}( or ({'|'.join(EXACT)}))*$"
            with pytest.raises(jm.InputError, match=f"under {model._described()}{advice}"):
                jm.price(contract, model, method=method)


class Lognormal(Still):
    def step(self, state, spot, time, wait, normals):
        return -0.02 * wait, 0.04 * wait, state


IN_DISGUISE = [
    jm.Heston(100, 0.05, 0.04, 1, 0.04, 0, -0.5),
    jm.LocalVol(100, 0.05, lambda t, spot: 0.2),
    jm.Merton(100, 0.05, 0.2, 2, 0, 0),
    jm.NormalInverseGaussian(100, 0.05, 0.2, 1e-9, 0),
    Lognormal(),
]


@pytest.mark.slow
@pytest.mark.parametrize(("turn", "name"), list(enumerate(name for name, row in ROWS.items() if TABLE[row][3])))
def test_each_contract_under_another_model_that_is_black_scholes(turn, name):
    contract, right = contracts(1.0, 1.0)[name][1], expected(name, 1, 0.05, 0.2)
    found = jm.price(contract, IN_DISGUISE[turn % len(IN_DISGUISE)], paths=2**15)
    agrees(found, right, 0.01 * right, 2 * found.bias + 2e-4 * right)
    assert found.bias < 0.01 * right
