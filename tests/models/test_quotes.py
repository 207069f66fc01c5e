"""From quotes to a model, and back to the quotes."""

import jax
import numpy as np
import pytest

import jaxmc as jm
from experiments import independent
from tests.support import agrees, black_scholes

MATURITIES, STRIKES = (x.ravel() for x in np.meshgrid([0.25, 1, 5], [70, 85, 100, 115, 140], indexing="ij"))
HESTON = jm.Heston(100, 0.03, 0.05, 1.5, 0.04, 0.5, -0.6, 0.01)


def call(index, vol):
    return black_scholes(1, 100, STRIKES[index], MATURITIES[index], 0.03, vol, 0.01)


def quotes_of(model):
    from scipy.optimize import brentq

    values = [jm.reference.price(jm.European(jm.Call(k), t), model) for t, k in zip(MATURITIES, STRIKES, strict=True)]
    vols = [brentq(lambda vol, at=at: call(at, vol) - values[at], 0.05, 1) for at in range(len(values))]
    return jm.Quotes(MATURITIES, STRIKES, vols)


@pytest.fixture(scope="module")
def quotes():
    return quotes_of(HESTON)


def vega(quotes, index):
    return (call(index, quotes.vols[index] + 1e-5) - call(index, quotes.vols[index] - 1e-5)) / 2e-5


@pytest.mark.slow
def test_simulation_under_a_fitted_local_vol_reprices_the_quotes(quotes):
    model = jm.LocalVol.from_quotes(quotes, 100, 0.03, 0.01)
    assert np.abs(model.vol.errors).max() < 5e-5
    for index in (1, 8, 10, 14):
        found = jm.price(jm.European(jm.Call(STRIKES[index]), MATURITIES[index]), model, paths=2**17)
        agrees(found, call(index, quotes.vols[index]), 5e-4 * vega(quotes, index), 1e-3 * vega(quotes, index))


@pytest.mark.slow
def test_a_quoted_option_has_the_vega_of_its_own_quote(quotes):
    model = jm.LocalVol.from_quotes(quotes, 100, 0.03, 0.01)
    found = jm.sensitivities(jm.European(jm.Call(100), 1), model, paths=2**15).model.quotes
    assert np.array_equal(found.strikes, STRIKES)
    right = np.where(np.arange(len(quotes)) == 7, vega(quotes, 7), 0)
    assert np.all(np.abs(found.vols.value - right) < 4.5 * found.vols.stderr + 0.01 * right.max())
    assert found.vols.stderr.max() < 0.03 * right.max()
    assert found.vols.value.sum() == pytest.approx(right.max(), rel=0.02)


def test_the_fits_derivative_matches_bumping_and_refitting(quotes):
    def local(vols):
        return jm.LocalVol.from_quotes(jm.Quotes(MATURITIES, STRIKES, vols), 100, 0.03, 0.01).vol(0.6, 90.0)

    bump = 1e-3 * np.cos(np.arange(len(quotes)))
    change = (local(quotes.vols + bump) - local(quotes.vols - bump)) / 2
    assert jax.grad(local)(quotes.vols) @ bump == pytest.approx(float(change), rel=0.01)


@pytest.mark.slow
def test_a_derivative_by_the_market_uses_the_very_fit_of_the_price(quotes):
    """The twist keeps the last forward, and with it the fit's grid, which a derivative holds still."""

    def local(twist):
        rate = jm.TermStructure([1.0], 0.03 + twist * np.array([1, -0.25]))
        return jm.LocalVol.from_quotes(quotes, 100, rate, 0.01).vol(0.9 * MATURITIES, STRIKES)

    vols, slopes = jax.jvp(local, (0.0,), (1.0,))
    assert np.allclose(vols, local(0.0), rtol=1e-15, atol=0)
    bumped = (local(1e-5) - local(-1e-5)) / 2e-5
    assert np.linalg.norm(slopes - bumped) < 1e-3 * np.linalg.norm(bumped)


def test_an_arbitrage_is_named_and_fitted_round(quotes):
    vols = np.where(MATURITIES == 0.25, 0.5, 0.2)
    with pytest.warns(jm.AccuracyWarning, match=r"strike 100 at maturity 0.25 \(calendar spread\)"):
        model = jm.LocalVol.from_quotes(jm.Quotes(MATURITIES, STRIKES, vols), 100, 0.03, 0.01)
    everywhere = model.vol(np.array([0, 0.5, 30])[:, None], np.array([1e-3, 100, 1e5])[None])
    assert np.all((everywhere > 0) & (everywhere < 2))


def test_a_wing_that_is_too_steep_spoils_neither_the_middle_nor_the_errors(quotes):
    vols = np.where((MATURITIES == 0.25) & (STRIKES == 85), 0.9, quotes.vols)
    with pytest.warns(jm.AccuracyWarning, match=r"strike 85 at maturity 0.25 \(butterfly\)"):
        model = jm.LocalVol.from_quotes(jm.Quotes(MATURITIES, STRIKES, vols), 100, 0.03, 0.01)
    errors = np.asarray(model.vol.errors)
    assert errors[1] < -0.5 and np.abs(errors[3:]).max() < 1e-3
    assert model.vol(np.array([0.1, 0.5])[:, None], np.linspace(10, 300, 200)[None]).max() < 1
    solved = independent.european_on_a_grid(jm.European(jm.Call(85), 0.25), model)(100)
    assert solved == pytest.approx(call(1, vols[1] + errors[1]), abs=2e-3)


def test_noisy_mids_are_fitted_within_their_spreads_and_without_a_warning():
    strikes = np.linspace(85, 115, 15)
    vols = 0.2 - 0.2 * np.log(strikes / 100) + 2e-3 * (-1) ** np.arange(15)
    model = jm.LocalVol.from_quotes(jm.Quotes(1, strikes, vols, spreads=0.01), 100, 0.03, 0.01)
    assert np.abs(model.vol.errors).max() < 5e-3


def test_a_flat_smile_is_fitted_by_a_stochastic_vol():
    found = jm.calibrate(HESTON, jm.Quotes(MATURITIES, STRIKES, np.full(15, 0.2)))
    assert found.converged and np.abs(found.errors).max() < 1e-4


@pytest.mark.slow
def test_with_fewer_quotes_than_parameters_a_derivative_matches_fitting_again():
    def theta(vols):
        return jm.calibrate(HESTON, jm.Quotes(1, [90, 100, 110], vols)).model.theta

    vols, bump = np.array([0.23, 0.21, 0.195]), np.array([1e-3, 8e-4, 9e-4])
    change = (theta(vols + bump) - theta(vols - bump)) / 2
    assert jax.grad(theta)(vols) @ bump == pytest.approx(float(change), rel=0.01)


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (HESTON, jm.Heston(100, 0.03, 0.5, 0.1, 0.9, 0.1, 0.8, 0.01)),
        pytest.param(
            jm.VarianceGamma(100, 0.03, 0.2, 0.4, -0.2, 0.01),
            jm.VarianceGamma(100, 0.03, 0.6, 0.05, 0.3, 0.01),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_calibration_recovers_a_model_from_a_poor_start(truth, start):
    found = jm.calibrate(start, quotes_of(truth))
    assert found.converged
    assert np.abs(found.errors).max() < 1e-5
    assert np.array(jax.tree.leaves(found.model)) == pytest.approx(np.array(jax.tree.leaves(truth)), rel=1e-3)


@pytest.mark.slow
def test_a_calibrations_derivative_matches_bumping_where_the_fit_is_not_exact(quotes):
    def rho(vols):
        return jm.calibrate(HESTON, jm.Quotes(MATURITIES, STRIKES, vols)).model.rho

    noisy, bump = quotes.vols + 0.005 * np.sin(np.arange(15) ** 2), 1e-3 * np.cos(np.arange(15))
    change = (rho(noisy + bump) - rho(noisy - bump)) / 2
    assert jax.grad(rho)(noisy) @ bump == pytest.approx(float(change), rel=0.01)


def test_zero_rates_are_repriced():
    curve = jm.TermStructure.from_zero_rates([0.5, 2], [0.01, 0.04])
    assert [float(curve(time)) for time in (0.2, 1, 9)] == pytest.approx([0.01, 0.05, 0.05])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Quotes([1, 2], [100], [0.2, 0.2]), "one entry for each quote"),
        (lambda: jm.Quotes(1, [90, 100], [22, 20]), "such as 0.2 for 20%"),
        (lambda: jm.LocalVol.from_quotes(jm.Quotes(1, [0.9, 1], [0.2, 0.2]), 100, 0), "the same units"),
        (lambda: jm.calibrate(jm.BlackScholes(100, 0, 0.2), jm.Quotes(1, 100, [0.2])), "give a Heston"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jm.InputError, match=message):
        build()
