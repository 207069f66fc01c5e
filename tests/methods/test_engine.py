"""The general engine: its schedule is data, and one sweep gives a note's risks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as jm
from experiments import independent
from jaxmc.core._loops import Read, Turn, loop
from jaxmc.methods.paths._regions import chosen, regions_of
from jaxmc.sampling._brownian import brownian_motions
from tests.support import agrees, curvature, slope

QUARTERS = np.arange(1, 13) / 4
STEP_DOWN = {"call_level": np.linspace(1.05, 0.91, 8), "coupon": 0.018, "coupon_level": 0.8, "memory": True}
FLAT = jm.BlackScholes([100, 52], 0.03, [0.25, 0.3], 0.01, correlation=0.5)


def smile(spot, vol, centre):
    return jm.LocalVol(
        spot, 0.03, lambda t, s: vol * (0.6 + 0.8 / (1 + (s / centre) ** 3)) * (1 + 0.2 * jnp.exp(-t)), 0.01
    )


SMILES = jm.Correlated([smile(100, 0.25, 100), smile(52, 0.3, 50)], 0.5)


def first(estimate):
    return jax.tree.map(lambda x: np.ravel(x)[0] if np.ndim(x) else x, estimate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("note", "figures"),
    [
        (
            jm.Autocallable(QUARTERS, [100, 50], coupon=0.02, memory=True),
            (89.27663, 0.40678, -0.018891, -29.375, -3.3148),
        ),
        (
            jm.Autocallable(QUARTERS[:8], [100, 50], knock_in=0.7, watch="dates", **STEP_DOWN),
            (88.61007, 0.3788, -0.017434, -30.92, -6.9786),
        ),
    ],
    ids=["at maturity", "on dates"],
)
def test_a_note_on_two_local_vols_against_finite_differences(note, figures):
    names = "price", "delta", "gamma", "vega", "rho"
    found = jm.greeks(note, SMILES, which=names, paths=2**17)
    for name, right, largest in zip(names, figures, (0.06, 0.008, 1e-3, 2, 2), strict=True):
        estimate = first(getattr(found, name))
        agrees(estimate, right, largest, estimate.bias + (1e-4 if name == "price" else 5e-3) * abs(right))


@pytest.mark.slow
def test_the_sweep_has_the_second_derivatives_of_forward_mode():
    note, names = jm.Autocallable(QUARTERS[:4], [100, 50], coupon=0.02), ("gamma", "cross_gamma")
    found = jm.greeks(note, SMILES, which=names, paths=2**12)

    def value(spots):
        models = smile(spots[0], 0.25, 100), smile(spots[1], 0.3, 50)
        return jm.price(note, jm.Correlated(models, 0.5), paths=2**12).value

    # The two group the same paths differently, and so take different means out of their weights.
    assert (
        np.abs(jax.hessian(value)(jnp.array([100.0, 52.0])) - found.cross_gamma.value) < found.cross_gamma.stderr
    ).all()
    np.testing.assert_allclose(np.diagonal(found.cross_gamma.value), found.gamma.value)
    assert (found.cross_gamma.stderr < 0.03).all()


@pytest.mark.slow
def test_a_notes_risks_compile_once(compilations):
    def market(quotes):
        sheets = (jm.Quotes(quotes.maturities, quotes.strikes, quotes.vols * scale) for scale in (1, 1.1, 1.2))
        return jm.Correlated([jm.LocalVol.from_quotes(sheet, 100, 0.03) for sheet in sheets], 0.5)

    quotes, note = independent.equity_quotes(), jm.Autocallable(QUARTERS, [100] * 3, coupon=0.02, memory=True)
    model = market(quotes)
    risks = jm.sensitivities(note, model, paths=2**12)
    compilations.clear()
    found = jm.greeks(note, model, which=("delta", "gamma"), paths=2**12)
    np.testing.assert_allclose(found.delta.value, [one.spot.value for one in risks.model.models], rtol=1e-9)
    fewer = quotes.maturities < quotes.maturities.max()
    smaller = market(jm.Quotes(quotes.maturities[fewer][1:], quotes.strikes[fewer][1:], quotes.vols[fewer][1:]))
    for other, options in (
        (jm.Autocallable(np.arange(1, 65) / 52, [90, 100, 110], knocked_in=True), {"paths": 2**13}),
        (jm.Autocallable(QUARTERS[:8], [100] * 3, watch="dates", **STEP_DOWN), {"tolerance": 1.0}),
        (jm.Autocallable([0.5], [100] * 3, call_level=None, coupon=0.1, coupon_level=0.7), {"paths": 100}),
    ):
        assert jm.sensitivities(other, smaller, **options).price.status == jm.Status.OK
    assert jm.greeks(note, model, which=("vega", "rho", "theta"), paths=2**12).price.status == jm.Status.OK
    assert compilations == []


@pytest.mark.slow
def test_more_steps_compile_nothing(compilations):
    note = jm.Autocallable(QUARTERS[:4], 100, coupon=0.02)
    jm.price(note, SMILES.models[0], method=jm.methods.TimeGrid(steps=32), paths=2**11)
    compilations.clear()
    jm.price(note, SMILES.models[0], method=jm.methods.TimeGrid(steps=256), paths=2**12)
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (
            jm.Autocallable(QUARTERS[:5], [100, 50], coupon=np.linspace(0.01, 0.03, 5), knock_in=0.8, watch="dates"),
            FLAT,
        ),
        (jm.Cliquet(QUARTERS[:5], local_cap=0.05, global_floor=0), jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7)),
    ],
    ids=["note", "cliquet"],
)
def test_padding_changes_no_risk(contract, model):
    """Under `jit`, a contract keeps its own shape."""
    padded = jm.sensitivities(contract, model, paths=2**12)
    plain = jax.jit(lambda key: jm.sensitivities(contract, model, key, paths=2**12))(0)
    for own, other in zip(jax.tree.leaves(padded[:3]), jax.tree.leaves(plain[:3]), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_the_derivatives_by_levels_that_coincide():
    """On its one date, the note is a call's coupon, a bond and a put that knocks in."""

    def value(call, strike):
        forward, deviation = np.exp(0.03), 0.25
        above = [norm.cdf(np.log(forward / level) / deviation - deviation / 2) for level in (call, 0.6)]
        low = forward * norm.cdf(-np.log(forward / 0.6) / deviation - deviation / 2)
        return 100 / forward * (0.08 * above[0] + above[1] + low / strike)

    model = jm.BlackScholes(100, 0.03, 0.25)
    risks = jm.sensitivities(jm.Autocallable([1], 100, coupon=0.08), model, paths=2**12).contract
    agrees(risks.call_level, slope(lambda call: value(call, 1), 1, 1e-5), 1e-6, 1e-6)
    agrees(risks.strike, slope(lambda strike: value(1, strike), 1, 1e-5), 1e-3)
    phoenix = jm.Autocallable([1, 2], 100, coupon=0.08, coupon_level=0.7, knock_in=0.7, watch="dates")
    assert "equal" in jm.sensitivities(phoenix, model, paths=2**12).refused["contract.knock_in"]


def test_a_region_whose_chance_is_lost_in_rounding_is_not_taken():
    regions, reached = regions_of(jnp.array([[-8.8], [0.0]]), jnp.ones((2, 1), bool))
    for uniform, flags in ((0.25, [True, False]), (0.75, [True, True])):
        choice = chosen(regions, reached, jnp.ones((3, 1), bool), jnp.array([uniform]))
        assert ([bool(x[0]) for x in choice.reached], float(choice.uniform[0])) == (flags, pytest.approx(0.5))


def test_a_loop_of_run_time_length_has_the_gradient_of_a_scan():
    def step(turn, now, rows):
        after = jnp.sin(now * rows[0]) + rows[1]
        return Turn(after, after**2, turn // 2)

    def looped(table, start, count):
        reads = [Read(table), Read(table, 1, 2)]
        end, slots = loop(lambda turn, _: turn < count, step, start, 8, True, reads=reads, slots=jnp.zeros(4))
        return end + slots.sum()

    def plain(table, start):
        states = [start]
        for turn in range(3):
            states.append(jnp.sin(states[-1] * table[turn]) + table[1 + 2 * turn])
        return states[3] + states[2] ** 2 + states[3] ** 2

    table = jnp.linspace(0.5, 2, 16)
    found = jax.jit(jax.value_and_grad(looped, (0, 1)))(table, 0.3, 3)
    jax.tree.map(np.testing.assert_allclose, found, jax.value_and_grad(plain, (0, 1))(table, 0.3))


@pytest.mark.parametrize("count", [1, 5, 12, 16])
def test_padded_times_give_the_same_motions(count):
    draws, times = jm.Sobol()._blocks(jnp.zeros(2, jnp.uint32), 2)(jnp.int32(0)), jnp.arange(1.0, 17.0) ** 2
    padded = brownian_motions(jnp.minimum(times, times[count - 1]), draws._replace(dates=jnp.int32(count)), 2, 2)
    np.testing.assert_allclose(padded[:count], brownian_motions(times[:count], draws, 2, 2), atol=1e-12)


@pytest.mark.slow
def test_a_cliquets_gamma_under_a_local_vol():
    """One clipped return is a spread of calls, whose strikes move with the spot."""
    model, cliquet = SMILES.models[0], jm.Cliquet([0.5], local_floor=-0.05, local_cap=0.05)

    def value(spot):
        calls = (jm.European(jm.Call(spot * strike), 0.5) for strike in (0.95, 1.05))
        low, high = (independent.european_on_a_grid(call, model)(spot) for call in calls)
        return 100 * ((low - high) / spot - 0.05 * np.exp(-0.015))

    found = jm.greeks(cliquet, model, which=("delta", "gamma"))
    agrees(found.delta, slope(value, 100, 2), 2e-3, 1e-4)
    agrees(found.gamma, curvature(value, 100, 5), 1e-3, 2e-5)
