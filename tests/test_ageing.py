"""Term sheets, and contracts on past fixings."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as jm
from tests.support import agrees

MODEL, GRID = jm.BlackScholes(100, 0.05, 0.2, 0.01), jm.methods.FiniteDifferences()
NOTE = jm.Autocallable([0.5, 1, 1.5, 2], 100, coupon=0.04, coupon_level=0.8, memory=True, watch="dates")
CALL = jm.European(jm.Call(100), 1)


def value(contract, model=MODEL, method=GRID):
    return float(jm.price(contract, model, method=method).value)


def above(level, time=1.0):
    return norm.cdf((np.log(100 / level) + 0.02 * time) / (0.2 * time**0.5))


def vanilla(payoff, time=1.0):
    return jm.reference.price(jm.European(payoff, time), MODEL)


def test_linear_contracts_have_their_formulas():
    paying = jm.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7, dividends=[(0.5, 2.0)])
    forward = 100 * np.exp(0.05) - 2 * np.exp(0.025)
    rights = {
        jm.Stock: 100,
        lambda: jm.Future(90, 1): forward - 90,
        lambda: jm.Forward(90, 1): np.exp(-0.05) * (forward - 90),
        lambda: jm.Payments([(0, 1), (2, 10)], 0.01): 1 + 10 * np.exp(-0.12),
    }
    for contract, right in rights.items():
        assert value(contract(), paying, None) == pytest.approx(right)
    found = jm.greeks(jm.Future(90, 1), MODEL)
    assert float(found.delta.value) == pytest.approx(np.exp(0.04))
    assert float(found.theta.value) == pytest.approx(-4 * np.exp(0.04))
    assert value(jm.Future(90, 1)) == pytest.approx(100 * np.exp(0.04) - 90, abs=1e-3)


def test_upside_bonus_delay_and_spread_against_formulas():
    terms = {"participation": 1.5, "cap": 0.3, "bonus": 0.1, "payment_dates": [1.1], "funding_spread": 0.02}
    note = jm.Autocallable([1], 100, call_level=None, knock_in=0.8, due=[(0.1, 3)], **terms)
    loss = vanilla(jm.Put(80)) + vanilla(jm.DigitalPut(80, 20))
    at_once = np.exp(-0.05) * (100 + 10 * above(80)) - loss + 1.5 * (vanilla(jm.Call(100)) - vanilla(jm.Call(120)))
    right = at_once * np.exp(-0.005 - 0.022) + 3 * np.exp(-0.007)
    assert value(note) == pytest.approx(right, abs=1e-3)
    agrees(jm.price(note, MODEL), right, 0.01)


@pytest.mark.slow
def test_a_first_call_and_a_step_down_are_call_levels():
    note = jm.Autocallable([0.5, 1, 1.5, 2], 100, first_call=1, step_down=0.05)
    np.testing.assert_allclose(note.call_level, [np.inf, 1, 0.95, 0.9])
    dear = {"call_level": None, "coupon": 0.2, "coupon_level": 0.0, "knock_in": 0.0, "issuer_call": True}
    note = jm.Autocallable([0.5, 1, 1.5], 100, first_call=1, payment_dates=[0.6, 1.1, 1.6], **dear)
    right = 20 * np.exp(-0.03) + 120 * np.exp(-0.055)
    assert value(note) == pytest.approx(right, abs=1e-6)
    assert float(jm.price(note, MODEL, paths=2**10).value) == pytest.approx(right, abs=1e-3)


def test_a_schedule_goes_by_months_and_skips_closed_days():
    days = 365 * jm.schedule("2027-01-31", "2027-05-03", "monthly", holidays=["2027-03-31"])
    # 28 February is a Sunday, and 30 April gives way to maturity.
    np.testing.assert_allclose(days, [29, 60, 92])


def test_a_note_remembers_and_ends():
    left, paid = jm.age(NOTE, 1.2, {0.5: 85, 1: 55})
    stated = {"coupon": 0.04, "coupon_level": 0.8, "memory": True, "watch": "dates", "missed": 0.04, "knocked_in": True}
    assert value(left) == pytest.approx(value(jm.Autocallable([0.3, 0.8], 100, **stated)))
    assert paid.tolist() == [[0.5, 4]]
    left, paid = jm.age(NOTE, 1.7, {0.5: 70, 1: 101})
    assert (value(left, method=None), paid.tolist()) == (0, [[1, 108]])
    assert jm.age(NOTE, 3, {0.5: 55, 1: 70, 1.5: 70, 2: 90}).paid.tolist() == [[2, pytest.approx(106)]]


def test_cash_is_an_asset_until_it_is_paid():
    note = jm.Autocallable([0.5, 1], 100, coupon=0.04, payment_dates=[0.6, 1.1], funding_spread=0.01)
    left, paid = jm.age(note, 0.55, {0.5: 105})
    assert not len(paid) and value(left, method=None) == pytest.approx(104 * np.exp(-0.06 * 0.05))


def test_a_missing_fixing_is_named():
    with pytest.raises(jm.InputError, match="none at the time 1,"):
        jm.age(NOTE, 1.2, {0.5: 85})


def test_barriers_averages_and_extremes():
    seen = {0.1: 95, 0.2: 79, 0.25: 90, 0.5: 110}
    rest = jm.European(jm.Call(100), 0.4)
    cases = [
        (jm.KnockIn(CALL, lower=80), rest),
        (jm.KnockOut(CALL, lower=80, dates=[0.25, 0.5]), rest),
        (jm.KnockOut(CALL, lower=jm.curves.Linear(60, 20)), jm.KnockOut(rest, lower=jm.curves.Linear(72, 20))),
        (jm.Touch(5, 1, upper=105, pay="maturity"), jm.Payments([(0.4, 5)])),
        (jm.Asian(jm.Call(100), [0.25, 0.5, 1]), jm.Asian(jm.Call(100), [0.4], past=[90, 110])),
        (jm.Lookback(None, 1, extreme="min"), jm.Lookback(None, 0.4, extreme="min", past=79)),
        (jm.Bermudan(jm.Put(100), [0.3, 0.8, 1]), jm.Bermudan(jm.Put(100), [0.2, 0.4])),
        (jm.PathOption(jnp.max, [0.25, 0.5, 1]), jm.PathOption(lambda x: jnp.maximum(x[0], 110), [0.4])),
    ]
    for contract, right in cases:
        left = jm.age(contract, 0.6, seen).contract
        found, wanted = (jm.price(x, MODEL, paths=2**10) for x in (left, right))
        assert float(found.value) == pytest.approx(float(wanted.value), abs=1e-6), contract
    assert jm.age(jm.KnockOut(CALL, lower=80, rebate=2), 0.6, seen).paid.tolist() == [[0.2, 2]]
    floating = jm.Asian(jm.Call(0), [0.1, 0.25], maturity=0.5, floating=True)
    assert jm.age(floating, 0.6, seen).paid.tolist() == [[0.5, 17.5]]


class Counter(jm.CustomContract):
    dates: list
    amounts: list

    def initial_state(self):
        return 0.0

    def triggers(self, date, state, spot):
        return [(spot, 100.0)]

    def pay(self, date, state, spot, reached):
        return jm.Flow((state + 1) * self.amounts[date.index] * reached[0], state + reached[0])


def test_a_users_contract_a_cliquet_and_a_tarf_go_on_from_their_state():
    left, paid = jm.age(Counter([0.25, 0.5, 1], [1.0, 2.0, 5.0]), 0.6, {0.25: 101, 0.5: 102})
    assert paid.tolist() == [[0.25, 1], [0.5, 4]]
    right = 15 * np.exp(-0.02) * above(100, 0.4)
    assert value(left) == pytest.approx(right, abs=1e-3)
    agrees(jm.price(left, MODEL), right, 1e-3)
    left = jm.age(jm.Cliquet([0.5, 1], local_floor=0), 0.6, {0: 90, 0.5: 99}).contract
    agrees(jm.price(left, MODEL), 10 * np.exp(-0.02) + vanilla(jm.Call(99), 0.4) / 0.99, 0.01)
    left = jm.age(jm.Tarf(jm.Call(100), [0.5, 1], 12, final="capped"), 0.6, {0.5: 107}).contract
    agrees(jm.price(left, MODEL), vanilla(jm.Call(100), 0.4) - vanilla(jm.Call(105), 0.4), 0.01)


@pytest.mark.parametrize(
    ("style", "dates"), [(jm.European, 1), pytest.param(jm.Bermudan, [0.5, 1], marks=pytest.mark.slow)]
)
def test_an_option_on_performances_is_one_on_scaled_spots(style, dates):
    def model(spots):
        return jm.BlackScholes(spots, 0.03, [0.2, 0.3], correlation=0.5)

    right = jm.price(style(jm.OnMin(jm.Put(100)), dates), model([90, 105]))
    found = jm.price(style(jm.OnPerformances(jm.OnMin(jm.Put(1)), [200, 40]), dates), model([180, 42]))
    agrees(found, right.value, 0.02, 4 * right.stderr + found.bias)
