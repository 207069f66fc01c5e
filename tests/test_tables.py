"""Results in a notebook and in pandas."""

import sys

import jax
import numpy as np
import pytest

import jaxmc as jm
from tests.support import AT_THE_MONEY

CALL, EXACT = jm.European(jm.Call(100), 1), jm.methods.Analytic()


def test_greeks_as_a_frame_and_as_html():
    found = jm.greeks(CALL, AT_THE_MONEY, method=EXACT, which=("delta", "vega"))
    frame = found.to_frame()
    assert list(frame.index) == ["price", "delta", "vega"]
    np.testing.assert_allclose(frame["value"], [10.450584, 0.636831, 37.524035], rtol=1e-6)
    assert "<td>delta</td><td>0.6368307</td>" in found._repr_html_()


def test_sensitivities_are_named_by_their_place():
    frame = jm.sensitivities(CALL, AT_THE_MONEY, method=EXACT).to_frame()
    assert frame.loc["contract.payoff.strike", "value"] == pytest.approx(-0.532325, abs=1e-6)


def test_a_batch_has_a_row_for_each_estimate():
    batch = jax.vmap(lambda spot: jm.price(CALL, jm.BlackScholes(spot, 0.05, 0.2), method=EXACT))(np.arange(50.0, 150))
    np.testing.assert_array_equal(batch.to_frame()["value"], batch.value)
    assert "and 40 more rows" in batch._repr_html_()


def test_quotes_and_the_want_of_pandas(monkeypatch):
    quotes = jm.Quotes([1, 1], [90, 110], [0.25, 0.2])
    assert quotes.to_frame().reset_index().to_numpy().tolist() == [[1, 90, 0.25], [1, 110, 0.2]]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pandas"):
        quotes.to_frame()
