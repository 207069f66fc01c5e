"""The contour bridge and the two baselines."""

import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from jaxmc.curves import LinearSine, Steps
from jaxmc.methods import BrownianBridge, ContourBridge, Dirichlet
from tests.support import BASE, agrees, one_touch, slope

PUT = jm.European(jm.Put(100), 1)
LINE, WAVE = LinearSine(80, 10, 0, 1), LinearSine(79, -10, 5, 15, 0.2)
METHODS = {
    "biggest-bite": ContourBridge(),
    "single-hit": ContourBridge("single-hit"),
    "general": ContourBridge("general", growth=0.1),
    "vertical": ContourBridge("vertical"),
    "Dirichlet": Dirichlet(256),
    "BrownianBridge": BrownianBridge(300),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_knock_outs_with_rebates(name):
    """These need both the time of the hit and the exact spot at maturity."""
    for curve in (LINE, WAVE, LinearSine(90, 0, 0, 1)):
        contract = jm.KnockOut(PUT, lower=curve, rebate=1)
        estimate = jm.price(contract, BASE, method=METHODS[name], paths=2**15)
        agrees(estimate, jm.reference.price(contract, BASE), 0.035, 1e-3)


@pytest.mark.slow
def test_table_3_10_without_its_bias():
    """Chirayukool (2011) gives 0.09029 ± 0.00007 as the benchmark, and 0.110 from an interpolated final spot."""
    agrees(jm.price(jm.KnockOut(PUT, lower=LINE), BASE, method=ContourBridge(), paths=2**19), 0.09029, 7e-4, 2e-4)


@pytest.mark.parametrize("name", ["biggest-bite", "Dirichlet"])
def test_hitting_times_of_an_upper_exponential_are_inverse_gaussian(name):
    method = Dirichlet(2) if name == "Dirichlet" else METHODS[name]
    hits = jm.hitting_times(jm.Touch(1, 1, upper=jm.curves.Exponential(100, -0.1)), BASE, method=method)
    times, gap = np.asarray(hits.times), np.log(100 / 85)
    law, hit = stats.invgauss(0.04 / (0.13 * gap), scale=gap**2 / 0.04), np.isfinite(times)
    assert abs(hit.mean() - law.cdf(1)) < 4.5 * 0.5 / np.sqrt(len(times))
    assert stats.kstest(times[hit], lambda t: law.cdf(t) / law.cdf(1)).pvalue > 1e-4
    np.testing.assert_allclose(hits.spots[hit], 100 * np.exp(-0.1 * times[hit]), rtol=1e-9)


@pytest.mark.slow
def test_jumps_need_a_variant_that_can_follow_them():
    contract = jm.Touch(5, 1, lower=Steps([0.3, 0.6], [75, 88, 70]))
    for name in ("general", "vertical"):
        agrees(jm.price(contract, BASE, method=METHODS[name], paths=2**14), jm.reference.price(contract, BASE), 0.025)
    with pytest.raises(jm.InputError, match="jumps towards the spot.*general"):
        jm.price(contract, BASE, method=ContourBridge())


def test_without_the_correction_the_bias_falls_like_the_root_of_the_step():
    exact = 5 * one_touch(85, 80, 1, 0.05, 0.2)
    coarse, fine = (jm.price(jm.Touch(5, 1, lower=80), BASE, method=Dirichlet(n, False), paths=2**18) for n in (16, 64))
    assert (exact - coarse.value) / (exact - fine.value) == pytest.approx(2, abs=0.2)
    assert 0.5 < fine.bias / (exact - fine.value) < 4


def test_dirichlet_on_two_barriers_in_a_window():
    contract = jm.KnockIn(PUT, lower=LINE, upper=100, rebate=2, window=(0.2, 0.7))
    agrees(jm.price(contract, BASE, method=Dirichlet(64)), jm.reference.price(contract, BASE), 0.05)


@pytest.mark.slow
def test_a_book_shares_its_paths():
    book = [jm.KnockOut(PUT, lower=LinearSine(level, 10, 0, 1)) for level in (70, 70.001, 80)]
    estimates = jm.price(book, BASE, method=ContourBridge())
    for contract, estimate in zip(book, estimates, strict=True):
        agrees(estimate, jm.reference.price(contract, BASE), 0.02)
    found = jm.hitting_times(book, BASE, method=METHODS["single-hit"], paths=2**13)
    first, second, _ = (np.asarray(hits.times) for hits in found)
    assert np.mean(np.abs(first[first <= 1] - second[first <= 1]) < 1e-3) > 0.98
    # On draws of their own, the first two would differ by 1.4 standard errors in root mean square.
    runs = [jm.price(book, BASE, key, method=ContourBridge(), paths=4096) for key in range(12)]
    assert np.sqrt(np.mean([((run[0].value - run[1].value) / run[0].stderr) ** 2 for run in runs])) < 0.3


@pytest.mark.slow
def test_failures_are_reported():
    contract = jm.KnockOut(PUT, lower=WAVE, rebate=1)
    with pytest.warns(jm.AccuracyWarning, match="STACK_OVERFLOW"):
        assert np.isnan(jm.price(contract, BASE, method=ContourBridge(stack=2)).value)
    with pytest.raises(jm.InputError, match="growth is -0.5.*outruns"):
        jm.price(contract, BASE, method=ContourBridge("general", growth=-0.5))


@pytest.mark.slow
def test_the_bridge_has_the_greeks_of_finite_differences():
    contract = jm.Touch(5, 1, lower=LINE)
    with pytest.warns(UserWarning, match="price is that of ContourBridge.*those of ContourWalk"):
        found = jm.greeks(contract, BASE, method=ContourBridge(), which=("delta", "vega"), paths=2**13)
    assert found.taken_by == "ContourWalk" and "ContourWalk" in repr(found)
    priced = jm.price(contract, BASE, method=ContourBridge(), paths=2**13)
    np.testing.assert_allclose([found.price.value, found.price.stderr], [priced.value, priced.stderr], rtol=1e-10)
    by_spot = slope(lambda spot: jm.reference.price(contract, jm.BlackScholes(spot, 0.05, 0.2)), 85, 0.1)
    by_vol = slope(lambda vol: jm.reference.price(contract, jm.BlackScholes(85, 0.05, vol)), 0.2, 2e-3)
    agrees(found.delta, by_spot, 1e-3, 1e-4)
    agrees(found.vega, by_vol, 0.02, 2e-3)


@pytest.mark.slow
def test_the_general_variant_follows_contours_that_meet_the_barrier_again():
    contract, method = jm.Touch(5, 1, lower=WAVE), ContourBridge("general")
    hits, times = jm.hitting_times(contract, BASE, method=method, paths=2**15), np.linspace(0, 1, 2001)
    sides = np.sign(np.mean(hits.contours) * np.exp(hits.growth * times) - WAVE(times))
    assert np.count_nonzero(np.diff(sides)) >= 3
    paid = 5 * np.exp(-0.05 * np.asarray(hits.times))
    assert abs(paid.mean() - jm.reference.price(contract, BASE)) < 4.5 * paid.std() / 2**7.5 < 0.07


@pytest.mark.slow
def test_a_knock_in_needs_only_the_indicator_under_the_vertical_bridge():
    contract = jm.KnockIn(PUT, lower=LINE)
    agrees(jm.price(contract, BASE, method=METHODS["vertical"], paths=2**15), jm.reference.price(contract, BASE), 0.05)


@pytest.mark.parametrize("method", [None, ContourBridge()], ids=["walk", "bridge"])
@pytest.mark.slow
def test_a_recovery_that_depends_on_time(method):
    """A floor that grows at the rate undoes the discount, which leaves the chance of a hit."""
    terms = {"share_at_hit": 0, "floor_at_hit": jm.curves.Exponential(5, 0.05), "share_at_end": 0, "floor_at_end": 0}
    chance = np.exp(0.05) * jm.reference.price(jm.Touch(1, 1, lower=80, pay="maturity"), BASE)
    agrees(jm.price(jm.Recovery(1, lower=80, **terms), BASE, method=method, paths=2**15), 5 * chance, 0.012)


CORRIDOR = {"lower": lambda t: 72 + 5 * jnp.sin(6 * t), "upper": lambda t: 104 - 8 * t**2}


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jm.KnockOut(PUT, **CORRIDOR, rebate=1),
        jm.KnockIn(PUT, lower=LINE, window=(0.3, 0.7)),
        jm.KnockOut(PUT, lower=Steps([0.5], [70, 80]), upper=100, window=(0.2, 0.9)),
    ],
)
def test_the_bridge_on_two_barriers_and_in_a_window(contract):
    agrees(
        jm.price(contract, BASE, method=ContourBridge(), paths=2**17), jm.reference.price(contract, BASE), 0.025, 1e-3
    )


def test_hits_of_two_barriers_lie_on_one_of_them():
    hits = jm.hitting_times(jm.Touch(1, 1, **CORRIDOR), BASE, paths=2**14)
    times, spots = (np.asarray(x)[np.isfinite(hits.times)] for x in hits[:2])
    on_each = [np.abs(curve(times) - spots) < 1e-9 for curve in CORRIDOR.values()]
    assert np.all(on_each[0] ^ on_each[1])
    assert min(map(np.mean, on_each)) > 0.3
    with pytest.raises(jm.InputError, match=r"use ContourBridge\('vertical'\)"):
        jm.hitting_times(jm.Touch(1, 1, **CORRIDOR), BASE, method=ContourBridge("single-hit"))


@pytest.mark.parametrize("verb", [jm.price, jm.hitting_times, jm.stopping_times, jm.path_values, jm.fit_exercise])
def test_advice_is_never_refused(verb, monkeypatch):
    class Accepted(Exception):
        pass

    def stop(*_):
        raise Accepted

    monkeypatch.setattr("jaxmc.verbs._request.Request.__new__", stop)
    american, advised = jm.American(jm.Put(100), 1), set()
    contracts = [jm.Touch(1, 1, lower=70, **terms) for terms in ({}, {"upper": 99}, {"dates": [0.5, 1]})]
    models = BASE, jm.VarianceGamma(85, 0.05, 0.2, nu=0.2, theta=-0.1), jm.Heston(85, 0.05, 0.04, 1, 0.04, 0.3, 0)
    for contract, model, name in itertools.product([*contracts, american], models, jm.methods.__all__):
        try:
            verb(contract, model, method=getattr(jm.methods, name)())
        except jm.InputError as error:
            for other in set(re.findall(r"\w+", str(error).partition("; use ")[2])) & set(jm.methods.__all__):
                advised.add(other)
                with pytest.raises(Accepted):
                    verb(contract, model, method=getattr(jm.methods, other)())
        except Accepted:
            pass
    assert advised
