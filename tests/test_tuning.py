"""`tune` and saved methods. The full-size runs are the experiments `figure-t1` and `figure-contours`."""

import json
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxmc as jm
from jaxmc.controls import EarlyBermudan, EuropeanAtExercise, StockAtExpiry
from jaxmc.methods import ContourBridge, LeastSquares, SequentialContours, TimeGrid
from tests.support import AT_THE_MONEY, BASE, agrees

SAVED = Path(__file__).parent / "data/method-1.json"


def assert_same(loaded, method):
    assert jax.tree.structure(loaded) == jax.tree.structure(method)
    for found, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(method), strict=True):
        assert np.array_equal(found, wanted)


def test_t1_for_the_twice_exercisable_value():
    put, method = jm.Bermudan(jm.Put(100), [0.5, 1]), LeastSquares([EuropeanAtExercise(), EarlyBermudan(0.1)])
    t1 = jm.tune(method, put, AT_THE_MONEY, objective="value").method.controls[1].t1
    values = [
        jm.reference.price(jm.Bermudan(jm.Put(100), [time, 1]), AT_THE_MONEY)
        for time in t1 + np.array([-0.03, 0, 0.03])
    ]
    assert np.argmax(values) == 1


OPTIMIZERS = {
    "MultiSteps": lambda: optax.MultiSteps(optax.adam(0.2), 2),
    "lookahead": lambda: optax.lookahead(optax.adam(0.2), 3, 0.5),
    "value": lambda: optax.polyak_sgd(f_min=-6.0),
    "grad_fn": lambda: optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01), opaque_mode=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers_with_needs_of_their_own(name):
    put, method = jm.Bermudan(jm.Put(100), [0.5, 1]), LeastSquares([EuropeanAtExercise(), EarlyBermudan(0.1)])
    tuned = jm.tune(method, put, AT_THE_MONEY, objective="value", optimizer=OPTIMIZERS[name](), steps=40).method
    assert tuned.controls[1].t1 == pytest.approx(0.556, abs=0.04)


@pytest.mark.slow
def test_free_contours_raise_the_lower_bound(tmp_path):
    put = jm.American(jm.Put(100), 1)
    start = SequentialContours(count=16, extrapolate=False, family="free")
    result = jm.tune(start, put, AT_THE_MONEY)
    jm.save_method(result.method, tmp_path / "tuned.json")
    loaded = jm.load_method(tmp_path / "tuned.json")
    assert_same(loaded, result.method)
    before, after = (jm.price(put, AT_THE_MONEY, 1, method=method, paths=2**19) for method in (start, loaded))
    agrees(after, 6.09037 - 0.001, 3e-4, 0.001)
    assert after.value - before.value > 5 * np.hypot(before.stderr, after.stderr)
    assert max(checkpoint.training for checkpoint in result.history) < 6.093
    assert max(result.history, key=lambda checkpoint: checkpoint.held_out).method is result.method
    assert len(jm.plot.tuning(result).axes[0].lines[1].get_xdata()) == len(result.history)


@pytest.mark.slow
def test_the_contours_objective_is_their_price_however_steep():
    put, steep = jm.American(jm.Put(100), 1), SequentialContours(count=8, extrapolate=False, last_level=1e-70)
    (start,) = jm.tune(steep, put, AT_THE_MONEY, steps=0).history
    dates = (np.arange(1, 8) / 7) ** (2 - np.arange(1, 8) / 7)
    assert start.training == pytest.approx(jm.reference.price(jm.Bermudan(put.payoff, dates), AT_THE_MONEY), abs=3e-3)


@pytest.mark.slow
def test_sixteen_contours_on_a_knock_in_of_table_7_6():
    """At this spot the tuned contours are steep enough to need a deep stack in the search for the hit."""
    contract, model = jm.KnockIn(jm.American(jm.Call(100), 1), lower=95), jm.BlackScholes(98, 0.1, 0.3, 0.08)
    result = jm.tune(SequentialContours(count=16, extrapolate=False), contract, model)
    assert result.history[0].held_out < max(checkpoint.held_out for checkpoint in result.history) < 8.1414
    agrees(jm.price(contract, model, 1, method=result.method, paths=2**17), 8.1413, 0.01, 0.002 * 8.1413)


@pytest.mark.slow
def test_growth_cuts_the_work_and_stays_single_hit():
    """The barrier's steepest log slope is 10 / 80."""
    result = jm.tune(ContourBridge(growth=2.0), jm.Touch(5, 1, lower=jm.curves.Linear(80, 10)), BASE, steps=12)
    assert all(checkpoint.method.growth >= 0.125 for checkpoint in result.history)
    assert min(checkpoint.held_out for checkpoint in result.history) < result.history[0].held_out / 2


def test_an_objective_and_an_optimiser_of_ones_own():
    """A call struck at zero is the stock, so the best coefficient is one."""

    def variance(method, contract, model, key):
        return jm.price(contract, model, key, method=method, paths=2048, sampler=jm.PseudoRandom()).stderr ** 2

    method, stock = TimeGrid(StockAtExpiry(), coefficient=0.2), jm.European(jm.Call(0), 1)
    result = jm.tune(method, stock, AT_THE_MONEY, optimizer=optax.sgd(100.0), steps=30, objective=variance)
    assert result.method.coefficient == pytest.approx(1, abs=1e-3)
    with pytest.raises(jm.InputError, match="no number to tune"):
        jm.tune(TimeGrid(), stock, AT_THE_MONEY)


def test_smoothing_stays_among_valid_methods():
    """The objective has no gradient, and no value once the first contour passes the spot, which it almost touches."""

    def depth(method, contract, model, key):
        return jax.lax.stop_gradient(-jax.numpy.sqrt(model.spot - method.first_level))

    start = SequentialContours(count=4, family=1, first_level=99.9)
    result = jm.tune(start, jm.American(jm.Put(100), 1), AT_THE_MONEY, steps=10, objective=depth)
    assert np.isfinite([checkpoint.training for checkpoint in result.history]).all()
    assert result.method.first_level < 99


@pytest.mark.parametrize("kind", jm.methods.__all__)
def test_every_method_can_be_saved(kind, tmp_path):
    method = getattr(jm.methods, kind)()
    jm.save_method(method, tmp_path / "method.json")
    assert_same(jm.load_method(tmp_path / "method.json"), method)


def test_a_file_of_version_1_opens():
    method = LeastSquares([EuropeanAtExercise(), EarlyBermudan(0.6875)], basis=jm.bases.Laguerre(5), dates=32)
    assert_same(jm.load_method(SAVED), method)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged, or not JSON"),
        (lambda text: text.replace("0.6875", "0.6876"), "checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "version 2.*upgrade"),
        (lambda text: "[]", "not a saved method"),
    ],
)
def test_a_damaged_file(damage, message, tmp_path):
    (tmp_path / "method.json").write_text(damage(SAVED.read_text()))
    with pytest.raises(jm.InputError, match=message):
        jm.load_method(tmp_path / "method.json")
