"""Reverse mode, against forward mode and against independent values."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.linalg import solve_banded
from scipy.stats import norm

import jaxmc as jm
from jaxmc.core._loops import repeat
from tests.support import AT_THE_MONEY, agrees, black_scholes, curvature, slope

TIMES = np.arange(1, 10) / 10


def pieces(vols):
    return jm.BlackScholes(100, 0.05, jm.TermStructure(TIMES, vols))


def test_a_loop_that_outgrows_its_tape():
    def end(rate):
        return repeat(150, lambda _, now: jnp.sin(now) * rate, 1.0, 1000, backwards=True)

    assert float(jax.grad(end)(0.999)) == pytest.approx(float(slope(end, 0.999, 1e-7)), rel=1e-6)


def test_each_piece_of_a_term_structure_with_a_true_error():
    """A call sees the mean variance alone, so each piece has a tenth of the vega."""
    call, vega = jm.European(jm.Call(100), 1), slope(lambda x: black_scholes(1, 100, 100, 1, 0.05, x), 0.2, 1e-5)
    runs = [jm.sensitivities(call, pieces(np.full(10, 0.2)), key, paths=4096).model.vol.values for key in range(60)]
    values, errors = (np.array([getattr(run, name) for run in runs]) for name in ("value", "stderr"))
    assert np.abs(values.mean(axis=0) - vega / 10).max() < 4.5 * errors.mean() / 60**0.5 < 1e-3
    assert values[:, 0].std() == pytest.approx(np.sqrt(np.mean(errors[:, 0] ** 2)), rel=0.4)


@pytest.mark.parametrize(
    ("contract", "method"),
    [
        (jm.Asian(jm.Call(100), TIMES), None),
        (jm.American(jm.Put(100), 1), jm.methods.Convolution(16)),
        pytest.param(jm.Bermudan(jm.Put(100), TIMES[::3]), None, marks=pytest.mark.slow),
        pytest.param(
            jm.Touch(5, 1, lower=jm.curves.Linear(80, 10)), jm.methods.ContourWalk(digitals=0), marks=pytest.mark.slow
        ),
    ],
    ids=["Asian", "Convolution", "Bermudan", "barrier"],
)
def test_a_sweep_gives_what_forward_mode_does(contract, method):
    def value(model):
        return jm.price(contract, model, method=method, paths=2048).value

    vols = np.linspace(0.15, 0.3, 10)
    swept = jax.grad(value)(pieces(vols))
    forward = jax.grad(lambda x: value(jm.BlackScholes(x[0], x[1], jm.TermStructure(TIMES, vols))))(
        np.array([100, 0.05])
    )
    np.testing.assert_allclose([swept.spot, swept.rate], forward, rtol=1e-8)
    assert np.isfinite(swept.vol.values).all()


def knocked_in(nodes):
    """A down-and-in put by Crank-Nicolson: the put less the knock-out."""
    values = []
    for lowest in (15, 80):
        places = np.linspace(np.log(lowest), np.log(400), 800)
        step, spots = places[1] - places[0], np.exp(places)
        value, spread = (
            np.maximum(100 - spots, 0) * ((lowest < 80) | (spots > 80.01)),
            np.interp(spots, SPOTS, nodes) ** 2 / 2,
        )
        drift = (0.03 - spread) / (2 * step)
        rows = np.array([spread / step**2 + drift, -2 * spread / step**2 - 0.03, spread / step**2 - drift])
        rows[:, [0, -1]] = 0
        bands = np.array([np.roll(rows[0], 1), rows[1], np.roll(rows[2], -1)])
        for turn in range(400):
            share = 1 if turn < 4 else 0.5
            change = rows[0] * np.roll(value, -1) + rows[1] * value + rows[2] * np.roll(value, 1)
            value = solve_banded((1, 1), [[0], [1], [0]] - share * bands / 400, value + (1 - share) * change / 400)
        values.append(np.interp(np.log(100), places, value))
    return values[0] - values[1]


SPOTS = np.linspace(60, 140, 9)


@pytest.mark.slow
def test_the_nodes_of_a_local_vol():
    nodes = 0.25 - 0.1 * (SPOTS / 100 - 1)
    model = jm.LocalVol(100, 0.03, jax.tree_util.Partial(lambda nodes, t, s: jnp.interp(s, SPOTS, nodes), nodes))
    found = jm.sensitivities(
        jm.KnockIn(jm.European(jm.Put(100), 1), lower=80), model, method=jm.methods.TimeGrid(steps=32)
    )
    (by_node,) = found.model.vol.args
    assert float(by_node.value.sum()) == pytest.approx(float(found.model.shift.value), rel=1e-9)
    for node in (2, 3, 4, 5):
        right = slope(lambda x, node=node: knocked_in(nodes + x * (np.arange(9) == node)), 0, 1e-3)
        assert by_node.stderr[node] < 0.15
        assert abs(by_node.value[node] - right) < 4.5 * by_node.stderr[node] + 0.03 * abs(right)


def test_only_the_greeks_that_are_asked_for():
    found = jm.greeks(jm.European(jm.Call(100), 1), AT_THE_MONEY, which=("vega", "delta"))
    agrees(found.delta, 0.636831, 1e-5, 1e-6)
    with pytest.raises(AttributeError, match="gamma was not asked for"):
        _ = found.gamma
    with pytest.raises(jm.InputError, match="which is 'speed'"):
        jm.greeks(jm.European(jm.Call(100), 1), AT_THE_MONEY, which="speed")


def test_the_cross_gamma_of_an_exchange_option():
    """Margrabe's (1978) value scales with the two spots, so its gammas are one number."""
    option, model = (
        jm.European(jm.OnBasket(jm.Call(0), [1, -1]), 1),
        jm.BlackScholes([100, 100], 0.05, 0.2, correlation=0.5),
    )
    found = jm.greeks(option, model, which="cross_gamma").cross_gamma
    gamma = np.exp(-(0.1**2) / 2) / np.sqrt(2 * np.pi) / 20
    assert np.all(np.abs(found.value - gamma * np.array([[1, -1], [-1, 1]])) < 4.5 * found.stderr)
    assert np.all(found.stderr < 3e-4)


@pytest.mark.parametrize("sampler", [jm.Sobol(), jm.PseudoRandom()], ids=["Sobol", "PseudoRandom"])
def test_a_portfolio_has_the_error_of_its_sum(sampler):
    """A call spread on shared draws is far less noisy than either leg."""
    book, model = {strike: jm.European(jm.Call(strike), 1) for strike in (102, 100)}, pieces(np.full(10, 0.2))
    options = {"sampler": sampler, "paths": 4096}
    runs = [jm.sensitivities(book, model, key, quantities={100: 3, 102: -3}, **options) for key in range(40)]

    def spread(spot=100, vol=0.2, strike=102):
        return 3 * (black_scholes(1, spot, 100, 1, 0.05, vol) - black_scholes(1, spot, strike, 1, 0.05, vol))

    leg = jm.sensitivities(book[100], model, **options)
    for figure, right, noise in (
        (lambda x: x.price, spread(), leg.price.stderr),
        (lambda x: x.model.spot, slope(lambda x: spread(spot=x), 100, 1e-3), leg.model.spot.stderr),
        (lambda x: x.contract[102].payoff.strike, slope(lambda x: spread(strike=x), 102, 1e-3), 0.1),
    ):
        values, errors = (np.array([getattr(figure(run), name) for run in runs]) for name in ("value", "stderr"))
        assert abs(values.mean() - right) < 4.5 * errors.mean() / 40**0.5 + 1e-9
        assert values.std() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.5)
        assert errors.mean() < noise
    vega = np.mean([run.model.vol.values.value.sum() for run in runs])
    assert vega == pytest.approx(slope(lambda x: spread(vol=x), 0.2, 1e-5), abs=0.02)


def test_a_portfolio_is_the_sum_of_its_contracts():
    book, exact = [jm.European(jm.Call(100), 1), jm.European(jm.Put(100), 1)], jm.methods.Analytic()
    forward = jm.sensitivities(book, AT_THE_MONEY, quantities=np.array([2, -2]), method=exact)
    assert float(forward.price.value) == pytest.approx(200 * (1 - np.exp(-0.05)))
    assert float(forward.model.spot.value) == pytest.approx(2)
    assert abs(forward.model.vol.value) < 1e-9
    both = jm.sensitivities(book, AT_THE_MONEY, quantities=1, method=exact)
    assert float(both.model.vol.value) == pytest.approx(2 * 37.524035)


@pytest.mark.parametrize("kinds", [(OrderedDict, OrderedDict), (OrderedDict, dict), (dict, OrderedDict)])
def test_quantities_are_matched_by_key(kinds):
    book = kinds[0](put=jm.European(jm.Put(100), 1), call=jm.European(jm.Call(100), 1))
    held, exact = kinds[1](call=2, put=-2), jm.methods.Analytic()
    for terms in ((book, held), ([book], [held])):
        forward = jm.sensitivities(terms[0], AT_THE_MONEY, quantities=terms[1], method=exact)
        assert float(forward.model.spot.value) == pytest.approx(2)
    with pytest.raises(jm.InputError, match="quantities is"):
        jm.sensitivities([book], AT_THE_MONEY, quantities=[{"call": 1, "other": 1}])


@pytest.mark.parametrize("quantities", [[1], [1, np.nan], {"a": 1, "b": 2}, [1, "two"], np.ones((2, 2))], ids=str)
def test_quantities_must_suit_the_book(quantities):
    with pytest.raises(jm.InputError, match="quantities is"):
        jm.sensitivities([jm.European(jm.Call(100), 1)] * 2, AT_THE_MONEY, quantities=quantities)


@pytest.mark.slow
def test_the_vegas_of_a_call_on_the_lower_of_two_assets():
    """Stulz (1982), by the quadrature of the chance that both assets end above each level."""

    def value(first=0.2, second=0.3, rho=0.5):
        vols, levels = np.array([first, second]), np.linspace(100, 400, 601)[:, None]
        scores = (np.log(np.array([100, 105]) / levels) + 0.05 - vols**2 / 2) / vols
        z = np.linspace(-9, 0, 1801)[None] + scores[:, :1]
        both = simpson(norm.pdf(z) * norm.cdf((scores[:, 1:] - rho * z) / np.sqrt(1 - rho**2)), x=z)
        return np.exp(-0.05) * simpson(both, x=levels[:, 0])

    class Lower(jm.CustomContract):
        dates: np.ndarray

        def triggers(self, date, state, spot):
            return [(spot.min(), 100.0)]

        def pay(self, date, state, spot, reached):
            return jm.Flow(jnp.where(reached[0], spot.min() - 100, 0.0) * date.last)

    model = jm.BlackScholes([100, 105], 0.05, [0.2, 0.3], correlation=0.5)
    found = jm.greeks(Lower(np.array([0.5, 1])), model, which=("vega", "volga"))
    swept = jm.sensitivities(Lower(np.array([0.5, 1])), model).model
    for estimate, right, largest in (
        (found.vega, slope(value, 0.2, 1e-4), 0.05),
        (swept.vol, slope(value, 0.2, 1e-4), 0.05),
        (found.volga, curvature(value, 0.2, 1e-3), 3),
        (swept.correlation, slope(lambda x: value(rho=x), 0.5, 1e-4), 0.02),
    ):
        first, stderr = np.ravel(estimate.value)[0], np.ravel(estimate.stderr)[0]
        assert stderr < largest
        assert abs(first - right) < 4.5 * stderr + 1e-4 * abs(right)
