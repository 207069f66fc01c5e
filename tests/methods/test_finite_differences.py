"""The grid against closed forms, the independent reference and simulation; and its tables as a control and a rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as jm
from tests.support import AT_THE_MONEY, agrees, black_scholes, curvature, one_touch, slope

GRID = jm.methods.FiniteDifferences()
CALL, PUT = jm.European(jm.Call(100), 1), jm.American(jm.Put(100), 1)
HESTON = jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7, 0.01)
SKEW = jm.LocalVol(100, 0.03, lambda t, s: 0.25 * (0.6 + 0.8 / (1 + (s / 100) ** 3)) * (1 + 0.2 * jnp.exp(-t)), 0.01)
NOTE = jm.Autocallable(np.arange(1, 13) / 4, 100, coupon=0.02, coupon_level=0.8, memory=True)
BUSY = jm.BlackScholes(
    100,
    jm.TermStructure([0.3], [0.02, 0.06]),
    jm.TermStructure([0.6], [0.3, 0.2]),
    dividends=[(0.25, 2), (0.5, 3), (1, 1)],
)


def flat(time, spot):
    return 0.25 + 0 * spot


def holds(estimate, value, largest_bias, slack=0.0):
    assert (estimate.status, estimate.stderr, estimate.paths) == (jm.Status.OK, 0, 0)
    assert abs(estimate.value - value) <= estimate.bias + slack, f"{estimate} should be {value}"
    assert estimate.bias <= largest_bias


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (jm.European(jm.DigitalCall(107, 10), 1), BUSY),
        (jm.European(lambda s: jnp.clip(s - 95, 0, 17.3), 1), AT_THE_MONEY),
        (jm.KnockOut(CALL, lower=jm.curves.Linear(80, 10), upper=lambda t: 140 - 15 * t**2, rebate=1), AT_THE_MONEY),
        (jm.KnockIn(CALL, lower=jm.curves.Steps([0.4], [85, 93]), rebate=2), BUSY),
        (jm.KnockOut(CALL, upper=120, window=(0.3, 0.8)), AT_THE_MONEY),
        (jm.KnockIn(jm.European(jm.Put(100), 1), lower=100, dates=np.arange(1, 13) / 12), BUSY),
        (jm.Recovery(1, lower=80, share_at_hit=0.1, floor_at_hit=5, share_at_end=0.06, floor_at_end=5), AT_THE_MONEY),
        (jm.American(jm.Call(100), 1), BUSY),
        (jm.American(jm.Put(100), 1, start=0.4), jm.BlackScholes(90, 0.05, 0.2)),
        (jm.Bermudan(jm.Put(100), [0, 0.25, 0.5, 1]), BUSY),
        (jm.KnockIn(PUT, lower=90), AT_THE_MONEY),
        (jm.KnockOut(PUT, lower=85), AT_THE_MONEY),
        (jm.KnockOut(PUT, lower=85, rebate=1), BUSY),
        (jm.KnockOut(jm.American(jm.Put(115), 1), upper=103, window=(0.4, 0.8)), AT_THE_MONEY),
        (jm.KnockOut(jm.Bermudan(jm.Put(100), [0.25, 0.5, 1]), lower=88, rebate=2, window=(0.25, 0.5)), AT_THE_MONEY),
        (jm.American(jm.Call(100), 1, start=0.5), BUSY),
    ],
)
def test_it_agrees_with_the_independent_reference(contract, model):
    """That is good to about five digits."""
    holds(jm.price(contract, model, method=GRID), right := jm.reference.price(contract, model), 2e-3, 2e-5 * right)


@pytest.mark.slow
def test_a_recovery_is_paid_by_the_spot_after_a_drop():
    terms = {"share_at_hit": 0.3, "floor_at_hit": lambda t: 5 + 30 * t, "share_at_end": 0.06, "floor_at_end": 5}
    claim = jm.Recovery(1, lower=88, **terms)
    walked = jm.price(claim, BUSY, paths=2**19, method=jm.methods.ContourWalk())
    assert walked.stderr < 2e-3
    holds(jm.price(claim, BUSY, method=GRID), walked.value, 3e-3, 4 * walked.stderr + walked.bias)


def test_exercise_comes_before_a_proportional_dividend():
    call, model = jm.American(jm.Call(95), 1), jm.BlackScholes(100, 0.05, 0.2, proportional_dividends=[(0.7, 0.06)])
    right = jm.price(call, model, method=jm.methods.Convolution())
    holds(jm.price(call, model, method=GRID), right.value, 2e-3, right.bias)


@pytest.mark.parametrize("method", [GRID, jm.methods.Convolution()], ids=["grid", "tables"])
def test_a_right_that_starts_on_the_day_of_a_dividend_comes_before_it(method):
    """With no other dividend, the call is exercised then or at maturity, so the choice can be integrated."""
    call = jm.American(jm.Call(95), 1, start=0.7)
    model = jm.BlackScholes(100, 0.05, 0.2, proportional_dividends=[(0.7, 0.06)])
    scores = np.linspace(-8, 8, 16001)
    spots = 100 * np.exp(0.03 * 0.7 + 0.2 * np.sqrt(0.7) * scores)
    best = np.maximum(spots - 95, black_scholes(1, 0.94 * spots, 95, 0.3, 0.05, 0.2))
    right = np.exp(-0.05 * 0.7) * np.trapezoid(best * norm.pdf(scores), scores)
    holds(jm.price(call, model, method=method), right, 2e-3, 2e-5 * right)


@pytest.mark.slow
def test_greeks_are_smooth_up_to_a_barrier():
    touch = jm.Touch(1, 1, lower=80)
    for spot in (80.01, 80.2, 81, 95):
        found = jm.greeks(
            touch, jm.BlackScholes(spot, 0.05, 0.2), method=GRID, which=("delta", "gamma", "vega", "theta")
        )
        right = {
            "delta": slope(lambda x: one_touch(x, 80, 1, 0.05, 0.2), spot, 1e-3),
            "gamma": curvature(lambda x: one_touch(x, 80, 1, 0.05, 0.2), spot, 5e-3),
            "vega": slope(lambda x, spot=spot: one_touch(spot, 80, 1, 0.05, x), 0.2, 1e-5),
            "theta": -slope(lambda x, spot=spot: one_touch(spot, 80, x, 0.05, 0.2), 1, 1e-5),
        }
        for name, value in right.items():
            assert float(getattr(found, name).value) == pytest.approx(value, rel=2e-3, abs=2e-5), (spot, name)


def test_derivatives_by_a_jump_are_right_to_the_second():
    def value(terms):
        return jm.price(
            jm.European(jm.DigitalCall(terms[0]), 1), jm.BlackScholes(100, 0.05, terms[1]), method=GRID
        ).value

    def exact(terms):
        return jnp.exp(-0.05) * jax.scipy.stats.norm.cdf((jnp.log(100 / terms[0]) + 0.05) / terms[1] - terms[1] / 2)

    at = jnp.array([108.0, 0.2])
    np.testing.assert_allclose(jax.hessian(value)(at), jax.hessian(exact)(at), rtol=2e-3)


def test_under_jit_and_vmap_a_life_or_a_vol_may_vanish():
    def value(maturity, vol):
        return jm.price(jm.European(jm.Call(95), maturity), jm.BlackScholes(100, 0.05, vol), method=GRID).value

    found = jax.jit(jax.vmap(value))(jnp.array([0, 1, 1, 1, 30]), jnp.array([0.2, 0, 0.2, -1, 0.8]))
    right = [5, 100 - 95 * np.exp(-0.05), black_scholes(1, 100, 95, 1, 0.05, 0.2), np.nan]
    np.testing.assert_allclose(found, [*right, black_scholes(1, 100, 95, 30, 0.05, 0.8)], rtol=2e-5)


def test_a_tolerance_refines_it():
    """QuantLib's QdFp gives 6.0903706."""
    holds(jm.price(PUT, AT_THE_MONEY, method=GRID, tolerance=5e-5), 6.0903706, 5e-5)


@pytest.mark.slow
def test_american_greeks_and_their_refusal():
    found = jm.greeks(PUT, AT_THE_MONEY, method=GRID, which=("delta", "gamma", "vega", "volga"))
    right = jm.greeks(PUT, AT_THE_MONEY, method=jm.methods.Convolution(), which=("delta", "gamma", "vega"))
    for name in ("delta", "gamma", "vega"):
        assert float(getattr(found, name).value) == pytest.approx(float(getattr(right, name).value), rel=1e-3)
    assert "exercise boundary" in found.refused["volga"]


def test_two_dimensions_agree_with_a_fourier_integral_and_a_published_put():
    """Ikonen and Toivanen (2008) give 0.520030 for the American put."""
    holds(jm.price(CALL, HESTON, method=GRID), jm.reference.price(CALL, HESTON), 3e-3)
    model = jm.Heston(10, 0.1, 0.0625, 5, 0.16, 0.9, 0.1)
    holds(jm.price(jm.American(jm.Put(10), 0.25), model, method=GRID), 0.520030, 3e-4, 1e-5)


@pytest.mark.parametrize(
    "terms", [{"watch": "dates"}, {"watch": "continuous", "missed": 0.04}, {"issuer_call": True, "call_level": None}]
)
def test_notes_agree_with_simulation(terms):
    note = jm.Autocallable(
        np.arange(1, 7) / 2, 100, coupon=np.linspace(0.03, 0.05, 6), coupon_level=0.8, memory=True, **terms
    )
    found, simulated = jm.price(note, AT_THE_MONEY, method=GRID), jm.price(note, AT_THE_MONEY)
    agrees(simulated, found.value, 0.03, simulated.bias + found.bias)
    assert found.bias < 5e-3


def test_a_coupon_of_zero_keeps_its_memory():
    """The price is a straight line in the coupon."""

    def value(coupon):
        return jm.price(jm.Autocallable([1, 2, 3], 100, coupon=coupon, memory=True), AT_THE_MONEY, method=GRID).value

    assert float(jax.grad(value)(0.0)) == pytest.approx(float(value(0.1) - value(0.0)) / 0.1, rel=1e-9)


class SecondRise(jm.CustomContract):
    """Pays when the spot has been at or above 100 on two dates."""

    dates: list

    def initial_state(self):
        return 0.0

    def triggers(self, date, state, spot):
        return [(spot, 100.0)]

    def pay(self, date, state, spot, reached):
        count = state + reached[0]
        return jm.Flow(jnp.where(count >= 2, 1.0, 0.0), count, count >= 2)


def test_a_contract_of_ones_own_with_a_date_today():
    """Today's date counts at a spot of 100, so a rise on either later date pays."""
    model = jm.BlackScholes(100, 0.0, 0.2, -0.02)
    never = 1 / 4 + np.arcsin(0.5**0.5) / (2 * np.pi)
    holds(jm.price(SecondRise([0, 0.5, 1]), model, method=GRID), 1 - never, 1e-4, 1e-7)
    holds(jm.price(SecondRise([0, 1]), model, method=GRID), norm.cdf(0), 1e-4, 1e-7)


@pytest.mark.parametrize(
    ("contract", "model", "message"),
    [
        (jm.Asian(jm.Call(100), [0.5, 1]), AT_THE_MONEY, "remembers spots.*use TimeGrid"),
        (jm.Cliquet([0.5, 1]), HESTON, "remembers spots.*use TimeGrid"),
        (CALL, jm.Merton(100, 0.05, 0.2, 0.5, -0.1, 0.15), "without jumps.*use TimeGrid or Analytic"),
        (jm.Bermudan(jm.DigitalPut(100), [0.5, 1]), AT_THE_MONEY, "jumps.*use LeastSquares"),
    ],
)
def test_a_misfit_says_why(contract, model, message):
    with pytest.raises(jm.InputError, match=message):
        jm.price(contract, model, method=GRID)


@pytest.mark.slow
def test_tables_control_a_note_and_leave_its_greeks_right():
    names = "delta", "gamma", "vega", "theta"
    found, right = jm.greeks(NOTE, SKEW, which=names, paths=2**14), jm.greeks(NOTE, SKEW, which=names, method=GRID)
    for name, largest in zip(("price", *names), (0.025, 0.002, 0.0005, 0.5, 0.15), strict=True):
        agrees(own := getattr(found, name), getattr(right, name).value, largest, own.bias)


@pytest.mark.parametrize("model", [SKEW, HESTON])
def test_a_rule_from_tables_gives_the_american_value(model):
    found, right = jm.price(PUT, model, paths=2**15), jm.price(PUT, model, method=GRID)
    agrees(found, right.value, 0.01, found.bias + right.bias)


@pytest.mark.slow
@pytest.mark.parametrize("last", [1.0, 1.5])
def test_a_rule_from_tables_remembers_a_hit_beside_a_dividend_at_or_after_maturity(last):
    contract, dividends = jm.KnockIn(PUT, upper=115, dates=[0.25, 0.5, 0.75, 1]), [(0.25, 2), (last, 3)]
    right = jm.reference.price(contract, jm.BlackScholes(100, 0.05, 0.25, dividends=dividends))
    found = jm.price(contract, jm.LocalVol(100, 0.05, flat, dividends=dividends))
    agrees(found, right, 0.01, found.bias)
