"""The pictures hold the right numbers. Their contracts have shapes that other tests compile too."""

import numpy as np
import pytest

import jaxmc as jm
from tests.support import AT_THE_MONEY, DATES, black_scholes

CALL = jm.European(jm.Call(100), 1)


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_data()


def test_hits_lie_on_the_barrier():
    curve = jm.curves.Exponential(85, 0.1)
    times, spots = line(jm.plot.barrier(jm.KnockIn(CALL, lower=curve), AT_THE_MONEY).axes[0], "first hits")
    assert len(times) == 400
    np.testing.assert_allclose(spots, curve(times), rtol=1e-4)
    with pytest.raises(jm.InputError, match="no barrier"):
        jm.plot.barrier(CALL, AT_THE_MONEY)


def test_the_boundary_rises_to_the_strike():
    _, levels = line(jm.plot.boundary(jm.Bermudan(jm.Put(100), DATES), AT_THE_MONEY).axes[0], "exercise boundary")
    assert 81 < levels[0] < 83
    assert levels[-1] == pytest.approx(100)


def test_prices_against_the_spot():
    spots, values = jm.plot.greeks(CALL, AT_THE_MONEY).axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, black_scholes(1, spots, 100, 1, 0.05, 0.2), atol=1e-3)


def test_errors_fall_with_more_paths():
    for drawn in jm.plot.convergence(CALL, AT_THE_MONEY, seconds=0).axes[0].lines:
        errors = drawn.get_ydata()
        assert 0 < errors[-1] < errors[0]


def test_a_fit_and_vegas_have_a_curve_for_each_maturity():
    quotes = jm.Quotes([1, 1, 2, 2], [110, 90, 90, 110], [0.2, 0.25, 0.24, 0.21])
    line = jm.plot.fit(quotes, [0.01, 0, 0, 0]).axes[0].lines[0]
    assert line.get_xydata().ravel() == pytest.approx([90, 25, 110, 21])
    assert len(jm.plot.vegas(quotes).axes[0].containers) == 2
