"""Assets under models of their own."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from tests.support import agrees, black_scholes

EXCHANGE = jm.European(jm.OnBasket(jm.Call(0), [1, -1]), 1)
HESTON = jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7)


def test_a_flat_local_vol_beside_black_scholes_gives_margrabes_formula():
    models = [jm.LocalVol(100, 0.03, lambda t, s: 0.2 + 0 * s), jm.BlackScholes(95, 0.03, 0.3, 0.02)]
    found = jm.price(EXCHANGE, jm.Correlated(models, 0.6), paths=2**14, method=jm.methods.TimeGrid(steps=8))
    agrees(found, black_scholes(1, 100, 95, 1, 0.02, np.sqrt(0.13 - 0.072)), 0.03)


def test_each_asset_keeps_its_own_law_and_the_spots_their_correlation():
    bates = jm.Bates(50, 0.03, 0.09, 1, 0.09, 0.5, 0.4, 0.5, -0.1, 0.2, 0.01)
    models = [HESTON, bates, jm.Merton(70, 0.03, 0.2, 1, -0.1, 0.2)]
    spots = np.asarray(jm.sample_paths(jm.Correlated(models, 0.6), [0.001, 1], paths=2**15, steps=32))
    for model, last in zip(models, spots[:, 1].T, strict=True):
        paid, right = np.exp(-0.03) * np.maximum(model.spot - last, 0), jm.European(jm.Put(model.spot), 1)
        assert abs(paid.mean() - jm.reference.price(right, model)) < 4 * paid.std() / 2**7.5 < 0.3
    returns = np.log(spots[:, 0] / [100, 50, 70])
    calm = returns[np.abs(returns).max(axis=1) < 0.04]
    assert np.abs(np.corrcoef(calm.T)[np.triu_indices(3, 1)] - 0.6).max() < 0.02


@pytest.mark.slow
def test_a_note_and_its_greeks_match_those_of_black_scholes_with_uneven_term_structures():
    vols = np.array([[0.1, 0.4], [0.4, 0.1]])
    note = jm.Autocallable([1], 100, coupon=0.05, knock_in=0.8)
    models = [jm.BlackScholes(100, 0.03, jm.TermStructure([0.5], row)) for row in vols]
    flat = jm.BlackScholes([100, 100], 0.03, np.sqrt(0.085), correlation=0.8 * 0.04 / 0.085)
    right = jm.greeks(note, flat, which="delta")
    together = jm.BlackScholes([100, 100], 0.03, jm.TermStructure([0.5], vols), correlation=0.8)
    agrees(jm.price(note, together), right.price.value, 0.02, 4 * right.price.stderr)
    found = jm.greeks(note, jm.Correlated(models, 0.8), which="delta")
    agrees(found.price, right.price.value, 0.02, 4 * right.price.stderr)
    assert np.all(np.abs(found.delta.value - right.delta.value) < 5 * np.hypot(found.delta.stderr, right.delta.stderr))
    assert np.all(found.delta.stderr < 3e-3)


@pytest.mark.slow
def test_a_note_on_two_heston_assets_against_plain_paths_and_bumps():
    note, method = jm.Autocallable([0.5, 1], 100, coupon=0.05, knock_in=0.8), jm.methods.TimeGrid(steps=16)

    def pair(spot):
        return jm.Correlated([jm.Heston(spot, 0.03, 0.06, 1.5, 0.06, 0.5, -0.7), HESTON], 0.5)

    down, found, up = (
        jm.greeks(note, pair(spot), which=("delta", "gamma", "volga"), method=method) for spot in (97, 100, 103)
    )
    assert "by the spots only" in found.refused["volga"]
    first, last = np.asarray(jm.sample_paths(pair(100), [0.5, 1], paths=2**18, steps=32)).min(axis=-1).T
    at_end = np.where(last >= 100, 105, np.where(last <= 80, last, 100))
    paid = np.where(first >= 100, 105 * np.exp(-0.015), at_end * np.exp(-0.03))
    agrees(found.price, paid.mean(), 0.02, 4 * paid.std() / 2**9)

    # By Simpson's rule, each derivative's mean over the bump is the difference of the figure below it.
    for lower, name, largest in (("price", "delta", 0.004), ("delta", "gamma", 8e-4)):
        (low, high), slopes = (getattr(x, lower) for x in (down, up)), [getattr(x, name) for x in (down, found, up)]
        mean = np.average([x.value[0] for x in slopes], weights=[1, 4, 1])
        error = np.hypot(slopes[1].stderr[0], np.ravel(np.hypot(low.stderr, high.stderr))[0] / 6)
        assert abs(mean - np.ravel(high.value - low.value)[0] / 6) < 4 * error < 4 * largest, name


@pytest.mark.slow
def test_exercise_on_one_of_two_assets_ignores_the_other():
    pair = jm.Correlated([HESTON, jm.Heston(1e4, 0.03, 0.04, 1.5, 0.04, 0.3, -0.5)], 0.5)
    found = jm.price(jm.Bermudan(jm.OnMin(jm.Put(105)), np.arange(1, 13) / 12), pair, paths=2**14)
    agrees(found, 8.06799, 0.03, 0.03)  # By finite differences, for the first asset alone.


@pytest.mark.parametrize(
    ("models", "correlation", "message"),
    [
        ([HESTON, jm.BlackScholes(100, 0.05, 0.2)], 0.5, "the same rate"),
        ([HESTON, jm.VarianceGamma(100, 0.03, 0.2, 0.2, -0.1)], 0.5, r"models\[1\] is a VarianceGamma"),
        ([HESTON] * 3, jnp.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "nearest_correlation"),
        (HESTON, 0.5, "give a list"),
    ],
)
def test_bad_input(models, correlation, message):
    with pytest.raises(jm.InputError, match=message):
        jm.Correlated(models, correlation)


def test_the_nearest_correlation_is_highams():
    found = jm.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert found[np.triu_indices(3, 1)] == pytest.approx([0.7607, 0.1573, 0.7607], abs=2e-4)
    assert jm.nearest_correlation(found) == pytest.approx(found, abs=1e-9)
    assert np.linalg.eigvalsh(found)[0] > 9e-5


@pytest.mark.slow
def test_a_continuous_knock_in_on_two_heston_assets_has_first_derivatives():
    """The second asset is too high to be the worst, so the risks are those of the first alone."""
    terms = {"coupon": 0.03, "knock_in": 0.75, "watch": "continuous"}
    right = jm.greeks(jm.Autocallable([0.5, 1], 100, **terms), HESTON, which=("delta", "vega"))
    note, pair = jm.Autocallable([0.5, 1], [100, 10], **terms), jm.Correlated([HESTON, HESTON], 0.5)
    found = jm.greeks(note, pair, which=("delta", "vega", "gamma"), paths=2**15)
    for name, largest in (("delta", 0.05), ("vega", 5)):
        own, other = getattr(found, name), getattr(right, name)
        assert abs(own.value[0] - other.value) < 4.5 * np.hypot(own.stderr[0], other.stderr) < 4.5 * largest
    assert "first derivatives only" in found.refused["gamma"]


def test_an_assets_rare_jumps_are_seen():
    crashing = jm.Merton(100, 0.03, 0.1, 1e-5, -1.0, 0.1)
    pair = jm.Correlated([crashing, jm.BlackScholes(100, 0.03, 0.1)], 0.5)
    found = jm.price(jm.European(jm.OnMin(jm.Put(50)), 1), pair, paths=2**14)
    agrees(found, jm.reference.price(jm.European(jm.Put(50), 1), crashing), 1e-5)
