"""Results by path, and the continuation value, against finite differences and formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as jm
from jaxmc.methods import ContourBridge, ContourWalk, LeastSquares, SequentialContours, TimeGrid
from tests.support import AT_THE_MONEY, DATES, black_scholes, one_touch, slope

INDEPENDENT = jm.PseudoRandom()
CURVED = jm.KnockOut(jm.European(jm.Call(100), 1), lower=lambda t: 85 + 6 * jnp.sin(3 * t), rebate=1)
PUT, HALVES = jm.American(jm.Put(100), 1), jm.Bermudan(jm.Put(100), [0.5, 1])
NOTE = jm.Autocallable([0.5, 1], initial=100, coupon=0.04, knock_in=0.8)
HESTON = jm.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7)


def has_mean(values, mean, largest_error, slack=0.0):
    error = np.std(values) / np.sqrt(len(values))
    assert error <= largest_error
    assert abs(np.mean(values) - mean) <= 4.5 * error + slack


def note_value(spot, vol):
    """By quadrature over the spots on the first date that leave the note uncalled."""
    spread, (nodes, masses) = vol * 0.5**0.5, np.polynomial.legendre.leggauss(200)
    call = (np.log(100 / spot) - 0.025) / spread + spread / 2
    scores = (call - 9) / 2 + (call + 9) / 2 * nodes
    middle = spot * np.exp(0.025 - spread**2 / 2 + spread * scores)
    safe, paying = ((np.log(middle / level) + 0.025) / spread - spread / 2 for level in (80, 100))
    rest = np.exp(-0.025) * (100 * norm.cdf(safe) + 4 * norm.cdf(paying)) + middle * norm.sf(safe + spread)
    return np.exp(-0.025) * (104 * norm.sf(call) + (call + 9) / 2 * masses @ (norm.pdf(scores) * rest))


@pytest.mark.slow
@pytest.mark.parametrize("contract", [CURVED, PUT, NOTE], ids=["barrier", "American", "note"])
def test_values_and_their_slopes_have_the_right_means(contract):
    def values(spot, vol):
        return jm.path_values(contract, jm.BlackScholes(spot, 0.05, vol), 1, paths=2**15, sampler=INDEPENDENT)

    def exact(spot, vol):
        return (
            note_value(spot, vol)
            if contract is NOTE
            else jm.reference.price(contract, jm.BlackScholes(spot, 0.05, vol))
        )

    found = jm.price(contract, AT_THE_MONEY, 1, paths=2**15, sampler=INDEPENDENT)
    assert values(100.0, 0.2).mean() == pytest.approx(float(found.value), rel=1e-8)  # Rounding moves a fitted control.
    deltas, vegas = jax.jacfwd(values, (0, 1))(100.0, 0.2)
    has_mean(deltas, slope(lambda x: exact(x, 0.2), 100, 0.5), 0.006, 3e-4)
    has_mean(vegas, slope(lambda x: exact(100, x), 0.2, 0.005), 0.5, 0.03)


def test_labels_for_a_batch_of_models():
    def label(spot, key):
        return jm.path_values(jm.Touch(1, 1, lower=90), jm.BlackScholes(spot, 0.05, 0.2), key, paths=64)[0]

    spots, keys = np.random.default_rng(0).uniform(92, 110, 1024), jax.random.split(jax.random.key(0), 1024)
    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(label)))(spots, keys)
    has_mean(values - one_touch(spots, 90, 1, 0.05, 0.2), 0, 0.02)
    has_mean(deltas - slope(lambda x: one_touch(x, 90, 1, 0.05, 0.2), spots, 0.01), 0, 0.002)


@pytest.mark.slow
def test_levels_a_book_and_exercise_today():
    method = SequentialContours(16, fit_paths=4096)
    levels = jm.path_values({"put": PUT}, AT_THE_MONEY, method=method, paths=3000, by_level=True)["put"]
    assert levels.shape == (3, 4096)
    blended = np.array([8 / 3, -2, 1 / 3]) @ levels
    assert blended.mean() == pytest.approx(float(jm.price(PUT, AT_THE_MONEY, method=method, paths=3000).value))
    deep = jm.BlackScholes(60, 0.05, 0.2)
    assert np.all(jm.path_values(PUT, deep, paths=2**15, sampler=INDEPENDENT) == 40)
    stops = jm.stopping_times(PUT, deep, paths=2**15, sampler=INDEPENDENT)
    assert np.all(stops.times == 0)
    assert np.all(stops.spots == 60)


def test_bad_input():
    call = jm.European(jm.Call(100), 1)
    with pytest.raises(jm.InputError, match=r"Analytic, which does not draw paths.*use TimeGrid$"):
        jm.path_values(call, AT_THE_MONEY, method=jm.methods.Analytic())
    with pytest.raises(jm.InputError, match=r"ContourWalk, which does not draw the end.*use TimeGrid or ContourBridge"):
        jm.stopping_times(CURVED, AT_THE_MONEY, method=ContourWalk())
    with pytest.raises(jm.InputError, match="always runs to maturity"):
        jm.stopping_times(jm.Lookback(None, 1), AT_THE_MONEY)
    with pytest.raises(jm.InputError, match="no derivatives"):
        jax.grad(lambda spot: jm.stopping_times(call, jm.BlackScholes(spot, 0, 0.2)).times.sum())(100.0)
    for verb in (jm.path_values, lambda *terms, **options: jm.stopping_times(*terms, **options).times):
        assert np.isnan(jax.jit(lambda vol, verb=verb: verb(call, jm.BlackScholes(100, 0, vol), paths=64))(-0.2)).all()


def paid(stops, payoff, rate=0.05):
    ended = np.isfinite(stops.times)
    assert np.all(np.isnan(np.reshape(stops.spots, (len(ended), -1))[:, 0]) == ~ended)
    return np.where(ended, np.exp(-rate * np.where(ended, stops.times, 0)) * np.nan_to_num(payoff(stops.spots)), 0)


CASH = jm.BlackScholes(100, 0.05, 0.2, dividends=[(0.6, 6)])
KNOCK_IN = jm.KnockIn(PUT, lower=jm.curves.Linear(92, -5))
FREE = SequentialContours(32, False, family="free", fit_paths=2**14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "model", "method"),
    [
        (PUT, AT_THE_MONEY, None),
        (jm.American(jm.Call(100), 1), CASH, None),
        (KNOCK_IN, AT_THE_MONEY, None),
        (PUT, AT_THE_MONEY, SequentialContours(32, False, fit_paths=2**14)),
        (KNOCK_IN, AT_THE_MONEY, FREE),
        (jm.KnockIn(jm.European(jm.Put(100), 1), upper=110), AT_THE_MONEY, ContourBridge()),
        (jm.KnockIn(jm.European(jm.Put(100), 1), upper=110), AT_THE_MONEY, TimeGrid()),
    ],
)
def test_exercise_earns_the_price(contract, model, method):
    """The slack is for exercise on the finest level's dates alone."""
    stops = jm.stopping_times(contract, model, method=method, paths=2**17, sampler=INDEPENDENT)
    has_mean(paid(stops, getattr(contract, "option", contract).payoff), jm.reference.price(contract, model), 0.04, 0.04)


@pytest.mark.parametrize("method", [TimeGrid(), ContourBridge()])
def test_hits_are_dated_without_steps(method):
    stops = jm.stopping_times(jm.Touch(1, 1, lower=90), AT_THE_MONEY, method=method, paths=2**17, sampler=INDEPENDENT)
    for time in (0.03, 0.21, 1):
        has_mean(paid(stops, np.ones_like) * (stops.times <= time), one_touch(100, 90, time, 0.05, 0.2), 0.0015)
    assert np.nanmax(np.abs(stops.spots - 90)) < 1e-6


@pytest.mark.slow
def test_a_worst_of_note_is_called_as_often_as_its_outcomes_say():
    note = jm.Autocallable([0.5, 1, 1.5], initial=[100, 50], coupon=0.04, knock_in=0.7)
    model = jm.BlackScholes([100, 50], 0.05, [0.2, 0.3], correlation=0.5)
    stops = jax.jit(lambda key: jm.stopping_times(note, model, key, sampler=INDEPENDENT))(jax.random.key(0))
    assert stops.spots.shape == (2**16, 2)
    assert np.all(stops.spots[stops.times < 1.5] >= np.array([[100, 50]]))
    assert set(np.unique(stops.times)) == {0.5, 1, 1.5}
    for time, chance in zip((0.5, 1), jm.note_outcomes(note, model).ends.value, strict=False):
        has_mean(stops.times == time, chance, 0.002)


@pytest.mark.slow
def test_exercise_and_hits_under_heston():
    option = jm.KnockOut(jm.Bermudan(jm.Put(100), [0.25, 0.5, 0.75, 1]), upper=112, rebate=2)
    stops, found = jm.stopping_times(option, HESTON, paths=2**17, sampler=INDEPENDENT), jm.price(option, HESTON)
    amounts = paid(stops, lambda spots: np.where(spots > 111.999, 2, 100 - spots))
    has_mean(amounts, found.value, 0.03, 4.5 * found.stderr + found.bias)


@pytest.mark.slow
def test_the_continuation_value_of_a_bermudan():
    def value(vol, time, spots):
        return jm.fit_exercise(HALVES, jm.BlackScholes(100, 0.05, vol)).continuation(time, spots)

    spots = np.array([60.0, 85, 100, 130])
    assert value(0.2, 0.5, spots) == pytest.approx(black_scholes(-1, spots, 100, 0.5, 0.05, 0.2), abs=1e-5)
    assert value(0.2, np.array([[0.8], [1.0]]), spots) == pytest.approx(
        np.stack([black_scholes(-1, spots, 100, 0.2, 0.05, 0.2), 0 * spots]), abs=1e-3
    )

    def exact(spot=90, vol=0.2):
        return jm.reference.price(HALVES, jm.BlackScholes(spot, 0.05, vol))

    found, (vega, delta) = jax.jit(jax.value_and_grad(value, (0, 2)))(0.2, 0.0, 90.0)
    assert found == pytest.approx(exact(), abs=1e-3)
    assert delta == pytest.approx(slope(exact, 90, 0.2), abs=1e-3)
    assert vega == pytest.approx(slope(lambda vol: exact(vol=vol), 0.2, 0.002), abs=0.02)
    with pytest.raises(jm.InputError, match=r"time is 1\.5"):
        value(0.2, 1.5, 100)
    with pytest.raises(jm.InputError, match="cannot be differentiated"):
        jax.grad(lambda vol: jm.fit_exercise(HALVES, jm.BlackScholes(100, 0.05, vol)).r_squared)(0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "error"),
    [
        (None, 0.001),
        (LeastSquares(jm.controls.EuropeanAtExercise()), 0.02),
        (SequentialContours(), 0.05),
    ],
)
def test_the_continuation_value_on_64_chances(method, error):
    """Contours are dates only roughly."""
    option = PUT if isinstance(method, SequentialContours) else jm.Bermudan(jm.Put(100), DATES)
    fit, spots = jm.fit_exercise(option, AT_THE_MONEY, method=method), np.array([88.0, 93, 98])
    rest = jm.Bermudan(jm.Put(100), DATES[:40])
    exact = [jm.reference.price(rest, jm.BlackScholes(spot, 0.05, 0.2)) for spot in spots]
    assert fit.continuation(0.375, spots) == pytest.approx(exact, abs=error)
    assert -1 < jax.grad(fit.continuation, 1)(0.375, 93.0) < -0.4
    if isinstance(method, SequentialContours):
        fitted, kept = (jm.price(PUT, AT_THE_MONEY, method=x, paths=4096).value for x in (method, fit.method))
        assert kept == pytest.approx(float(fitted), rel=1e-9)
        assert 0.9 < fit.r_squared < 1


def test_the_gradient_by_a_given_boundary():
    """With one early date, it is the density at the level times what exercise there gains."""
    method = LeastSquares(boundary=np.array([85.0, 100.0]))
    found = jax.grad(lambda method: jm.price(HALVES, AT_THE_MONEY, method=method, paths=64).value)(method).boundary
    spread = 0.2 * 0.5**0.5
    density = norm.pdf(np.log(0.85), 0.015, spread) / 85
    assert found == pytest.approx(
        [np.exp(-0.025) * density * (15 - black_scholes(-1, 85, 100, 0.5, 0.05, 0.2)), 0], 2e-3
    )
    assert jm.fit_exercise(HALVES, AT_THE_MONEY, method=method).continuation(0, 100) == pytest.approx(
        float(jm.price(HALVES, AT_THE_MONEY, method=method).value), abs=0.01
    )
