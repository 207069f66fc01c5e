"""`greeks`, `sensitivities` and `implied_vol`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from jaxmc.curves import LinearSine
from tests.support import AT_THE_MONEY, agrees, black_scholes, curvature, one_touch, slope

QUARTERS = np.arange(1, 5) / 4
CALL = jm.European(jm.Call(100), 1)


def check(found, value, spot, vol, step, slack, noise):
    """Against central differences of `value(spot, vol, rate, elapsed)`. Errors are shares of each Greek's own scale."""
    ds, dv = step * spot * vol, step * vol

    def at(x=0, v=0, r=0, t=0):
        return value(spot + x, vol + v, 0.05 + r, t)

    mid, up, down, more, less = at(), at(x=ds), at(x=-ds), at(v=dv), at(v=-dv)
    crossed = at(ds, dv) + at(-ds, -dv) - up - down - more - less + 2 * mid
    move = spot * vol
    expected = {
        "price": (mid, 1),
        "delta": ((up - down) / (2 * ds), move),
        "gamma": ((up - 2 * mid + down) / ds**2, move**2),
        "vega": ((more - less) / (2 * dv), vol),
        "volga": ((more - 2 * mid + less) / dv**2, vol**2),
        "vanna": (crossed / (2 * ds * dv), move * vol),
        "rho": (slope(lambda r: at(r=r), 0, step / 10), 1),
        "theta": (slope(lambda t: at(t=t), 0, step / 10), 1),
    }
    for name, (right, unit) in expected.items():
        size = abs(right) + abs(mid) / unit
        agrees(getattr(found, name), right, noise * size, slack * size)


def test_a_call_against_the_formula():
    def value(spot, vol, rate, elapsed):
        return black_scholes(1, spot, 100, 1 - elapsed, rate, vol)

    check(jm.greeks(CALL, AT_THE_MONEY), value, 100, 0.2, 1e-3, 1e-5, 1e-4)


def test_finite_at_expiry_and_at_zero_vol():
    for maturity, vol in ((0, 0.2), (1, 0)):
        found = jm.greeks(jm.European(jm.Call(90), maturity), jm.BlackScholes(100, 0.05, vol))
        discounted = 90 * np.exp(-0.05 * maturity)
        expected = {"delta": 1, "gamma": 0, "vega": 0, "vanna": 0, "volga": 0}
        for name, right in (expected | {"rho": maturity * discounted, "theta": -0.05 * discounted}).items():
            agrees(getattr(found, name), right, 1e-9, 1e-9)


@pytest.mark.parametrize(("spot", "noise"), [(85, 1e-3), (80.05, 0.02)])
def test_a_touch_against_the_formula(spot, noise):
    """Next to the barrier, gamma and theta are much noisier."""

    def value(spot, vol, rate, elapsed):
        return 5 * one_touch(spot, 80, 1 - elapsed, rate, vol)

    found = jm.greeks(jm.Touch(5, 1, lower=80), jm.BlackScholes(spot, 0.05, 0.2), paths=2**16)
    check(found, value, spot, 0.2, 1e-3, 1e-4, noise)


@pytest.mark.parametrize(
    ("build", "dividend"),
    [
        (lambda t: jm.Asian(jm.DigitalCall(100), QUARTERS - t, past=[95]), 0),
        (lambda t: jm.KnockOut(jm.European(jm.Call(100), 1 - t), upper=125, rebate=1, dates=QUARTERS - t), 0),
        (lambda t: jm.European(jm.DigitalPut(95), 1 - t), 4),
        (lambda t: jm.Bermudan(jm.Put(105), QUARTERS - t), 0),
    ],
    ids=["digital Asian", "barrier on dates", "digital with a dividend", "Bermudan"],
)
@pytest.mark.slow
def test_against_the_reference(build, dividend):
    def market(spot, vol, rate, elapsed):
        return jm.BlackScholes(spot, rate, vol, dividends=[(0.4 - elapsed, dividend)] if dividend else ())

    found = jm.greeks(build(0), market(100, 0.2, 0.05, 0), paths=2**18)
    check(found, lambda *point: jm.reference.price(build(point[-1]), market(*point)), 100, 0.2, 0.04, 3e-3, 0.01)


@pytest.mark.slow
def test_an_american_put():
    """Volga is right only if it follows the boundary as that moves."""

    def value(spot, vol, rate, elapsed):
        return jm.reference.price(jm.American(jm.Put(100), 1 - elapsed), jm.BlackScholes(spot, rate, vol))

    found = jm.greeks(jm.American(jm.Put(100), 1), AT_THE_MONEY, paths=2**14)
    check(found, value, 100, 0.2, 0.05, 3e-3, 0.01)


@pytest.mark.slow
def test_gamma_under_a_fractional_power():
    """Its second derivative has no mean near the strike, so it must not be taken path by path."""
    option = jm.American(jm.PowerCall(100, 0.5), 1)
    gamma = jax.hessian(lambda spot: jm.price(option, jm.BlackScholes(spot, 0.05, 0.2), paths=2**15).value)(90.0)
    right = curvature(lambda spot: jm.reference.price(option, jm.BlackScholes(spot, 0.05, 0.2)), 90, 1)
    assert float(gamma) == pytest.approx(right, rel=0.1)


def test_autodiff_gives_the_same_answers():
    def value(point):
        return jm.price(CALL, jm.BlackScholes(point[0], 0.05, point[1])).value

    found, point = jm.greeks(CALL, AT_THE_MONEY), np.array([100, 0.2])
    gamma, vanna, volga = found.gamma.value, found.vanna.value, found.volga.value
    np.testing.assert_allclose(jax.grad(value)(point), [found.delta.value, found.vega.value], rtol=1e-9)
    np.testing.assert_allclose(jax.hessian(value)(point), [[gamma, vanna], [vanna, volga]], rtol=1e-9)


@pytest.mark.slow
def test_every_first_derivative_of_a_curved_barrier():
    def terms(level=79, amplitude=5, maturity=1, spot=85, vol=0.2, rate=0.05):
        return jm.Touch(5, maturity, lower=LinearSine(level, -10, amplitude, 15, 0.2)), jm.BlackScholes(spot, rate, vol)

    found = jm.sensitivities(*terms(), paths=2**16)
    for estimate, name, at, step, largest_stderr in (
        (found.model.spot, "spot", 85, 0.1, 1e-3),
        (found.model.vol, "vol", 0.2, 2e-3, 0.03),
        (found.model.rate, "rate", 0.05, 2e-3, 0.03),
        (found.contract.lower.level, "level", 79, 0.1, 1e-3),
        (found.contract.lower.amplitude, "amplitude", 5, 0.1, 2e-3),
        (found.contract.maturity, "maturity", 1, 2e-3, 0.06),
    ):
        right = slope(lambda x, name=name: jm.reference.price(*terms(**{name: x})), at, step)
        agrees(estimate, right, largest_stderr, 1e-3 * abs(right))


def test_a_jump_of_ones_own_is_seen_through_piecewise():
    def value(level=105.0, cash=3.0, time=0.4):
        """Quadrature to the dividend, and from there the formula for the root of a spot above the level."""
        scores, weights = np.polynomial.hermite_e.hermegauss(60)
        spots, left = np.maximum(100 * np.exp(0.03 * time + 0.2 * np.sqrt(time) * scores) - cash, 1e-9), 1 - time
        above = stats.norm.cdf((np.log(spots / level) + 0.05 * left) / (0.2 * np.sqrt(left)))
        return np.exp(-0.05 + 0.02 * left) * np.average(np.sqrt(spots) * above, weights=weights)

    option = jm.European(jm.Piecewise([105], [jm.Cash(0), jnp.sqrt]), 1)
    found = jm.sensitivities(option, jm.BlackScholes(100, 0.05, 0.2, dividends=[(0.4, 3)]))
    by_dividend = [jax.tree.map(lambda x, k=k: x[0, k] if np.ndim(x) else x, found.model.dividends) for k in (0, 1)]
    by_level = jax.tree.map(lambda x: x[0] if np.ndim(x) else x, found.contract.payoff.levels)
    for estimate, name, at in zip((*by_dividend, by_level), ("time", "cash", "level"), (0.4, 3, 105), strict=True):
        right = slope(lambda x, name=name: value(**{name: x}), at, 1e-4)
        agrees(estimate, right, 0.01 * abs(right), 1e-6)


def test_what_would_be_wrong_is_refused():
    touch, put = jm.Touch(5, 1, lower=80), jm.American(jm.Put(100), 1)
    with pytest.raises(jm.InputError, match="use ContourWalk"):
        jm.greeks(touch, AT_THE_MONEY, method=jm.methods.Dirichlet())
    with pytest.raises(jm.InputError, match="use LeastSquares"):
        jm.greeks(put, AT_THE_MONEY, method=jm.methods.SequentialContours(), which="gamma")


def test_implied_vol_and_its_derivative():
    def quoted(vol):
        return black_scholes(1, 100, 100, 1, 0.05, vol)

    agrees(jm.implied_vol(CALL, AT_THE_MONEY, quoted(0.37)), 0.37, 1e-5)
    by_price = jax.grad(lambda price: jm.implied_vol(CALL, AT_THE_MONEY, price).value)
    assert float(by_price(quoted(0.37))) == pytest.approx(1 / slope(quoted, 0.37, 1e-4), rel=1e-4)
    with pytest.raises(jm.InputError, match="price is 2, but vols from"):
        jm.implied_vol(CALL, AT_THE_MONEY, 2.0)


def test_a_price_that_two_vols_give():
    """An out-of-the-money digital first gains from vol, and then loses."""
    digital = jm.European(jm.DigitalCall(120), 1)
    quote = jm.reference.price(digital, AT_THE_MONEY)
    with pytest.raises(jm.InputError, match="more than one vol"):
        jm.implied_vol(digital, AT_THE_MONEY, quote)
    agrees(jm.implied_vol(digital, AT_THE_MONEY, quote, bounds=(0.01, 0.4)), 0.2, 1e-5, 1e-9)


def test_implied_vol_deep_in_the_money():
    agrees(jm.implied_vol(jm.European(jm.Call(60), 1), AT_THE_MONEY, 42.93752746), 0.2, 1e-6, 1e-8)
    with pytest.raises(jm.InputError, match="more than one vol"):
        jm.implied_vol(jm.European(jm.Call(60), 1), AT_THE_MONEY, 100 - 60 * np.exp(-0.05))


def test_two_vols_close_to_a_digitals_peak():
    """The peak is at the vol whose square is twice the log of the strike over the forward."""
    digital, vol = jm.European(jm.DigitalCall(120), 1), np.sqrt(2 * (np.log(1.2) - 0.05))
    peak = jm.reference.price(digital, jm.BlackScholes(100, 0.05, vol))
    with pytest.raises(jm.InputError, match=r"more than one vol gives \(near 0.5\d*, 0.5"):
        jm.implied_vol(digital, AT_THE_MONEY, peak - 1e-5)
    with pytest.raises(jm.InputError, match="check the price$"):
        jm.implied_vol(digital, AT_THE_MONEY, peak + 1e-4)


@pytest.mark.slow
def test_heston_at_a_correlation_of_minus_one():
    found = jm.greeks(jm.European(jm.Call(105), 1), jm.Heston(100, 0.02, 0.06, 4, 0.05, 0.6, -1), paths=2**15)
    assert not found.refused
    agrees(found.delta, 0.58210, 2e-3)
    agrees(found.gamma, 0.019672, 1e-3)
    agrees(found.vega, 10.242, 0.05, 0.02)


def test_a_lookback_whose_past_extreme_is_the_spot():
    """With the extreme held fixed, the value obeys the Black-Scholes equation."""
    for past in (50, 50.001):
        found = jm.greeks(jm.Lookback(None, 0.8, past=past), jm.BlackScholes(50, 0.04, 0.3, 0.04))
        agrees(found.gamma, 0.0678, 1e-4, 5e-5)
        agrees(found.theta, 0.04 * found.price.value - 15**2 / 2 * found.gamma.value, 0.01, 0.03)


@pytest.mark.slow
def test_a_derivative_that_is_not_finite_is_refused_and_spoils_no_other():
    calm = jm.Merton(100, 0.05, 0.2, 0, -0.1, 0.1)
    crude = jm.sensitivities(CALL, calm, method=jm.methods.TimeGrid(()), paths=2**14)
    assert list(crude.refused) == ["model.jump_rate"]
    agrees(crude.model.spot, 0.636831, 0.01)
    first = jm.reference.price(CALL, jm.Merton(100, 0.05, 0.2, 1e-5, -0.1, 0.1)) - jm.reference.price(CALL, calm)
    agrees(jm.sensitivities(CALL, calm).model.jump_rate, first / 1e-5, 0.05)


def test_the_standard_error_by_a_coefficient():
    def error(coefficient):
        method = jm.methods.TimeGrid(jm.controls.StockAtExpiry(), coefficient=coefficient)
        return jm.price(CALL, AT_THE_MONEY, method=method, sampler=jm.PseudoRandom()).stderr

    assert float(jax.grad(error)(0.3)) == pytest.approx(float(slope(error, 0.3, 1e-4)), rel=1e-5)
