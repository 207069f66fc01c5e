import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from jaxmc import controls
from jaxmc.estimation._kernel import Budget, Run
from jaxmc.methods import LeastSquares
from jaxmc.methods.exercise._following import follow_rule
from tests.support import AT_THE_MONEY, DATES, agrees

BERMUDAN = jm.Bermudan(jm.Put(100), DATES)
PUT_TAU = controls.EuropeanAtExercise()
TWICE = [
    controls.BermudanAtExercise,
    controls.BermudanAtExpiry,
    controls.BermudanAtT1,
    controls.PlainBermudan,
    controls.EarlyBermudan,
]


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [jm.Put(100), jm.Call(100)])
def test_every_control_has_mean_zero(payoff):
    """Under a poor rule, with a dividend yield, for t1 on and off the dates."""
    contract = jm.Bermudan(payoff, np.arange(1, 9) / 8)

    @jax.jit
    def changes(t1):
        listed = [PUT_TAU, controls.EuropeanAtExpiry(), controls.StockAtExercise(), *(kind(t1) for kind in TWICE)]
        method = LeastSquares(listed, rollback=(), boundary=np.full(8, 100 + 10 * payoff._sign))
        run = Run(jm.PseudoRandom(), Budget.of(2**17, None, jm.PseudoRandom()), *jax.random.split(jax.random.key(0)))
        fitting, pricing = method._settings(contract, jm.BlackScholes(100, 0.06, 0.25, 0.05))
        return follow_rule(pricing, method._fitted(fitting, run), run.first_draws(64)).controls[0]

    for t1 in (0.5, 0.31):
        rows = np.asarray(changes(t1))
        errors = rows.std(axis=1) / np.sqrt(rows.shape[1])
        assert np.all((errors > 0) & (errors < 0.08))
        assert np.all(np.abs(rows.mean(axis=1)) < 4.5 * errors)


@pytest.mark.parametrize(
    ("method", "low", "high"),
    [
        (LeastSquares((), rollback=PUT_TAU), 6.9, 7.3),
        (LeastSquares(PUT_TAU), 0.28, 0.32),
        (LeastSquares([PUT_TAU, controls.EarlyBermudan(0.5)], rollback=PUT_TAU), 0.185, 0.215),
        (LeastSquares(), 0, 0.002),
    ],
    ids=["plain", "put-tau", "early Bermudan", "martingale"],
)
@pytest.mark.slow
def test_per_path_deviations_of_table_5_5(method, low, high):
    estimate = jm.price(BERMUDAN, AT_THE_MONEY, method=method, sampler=jm.PseudoRandom())
    assert low < estimate.stderr * np.sqrt(estimate.paths) < high
    agrees(estimate, 6.08118, 0.03, 5e-4)


@pytest.mark.slow
def test_a_kept_rule_and_the_correlations_of_table_5_5():
    method = LeastSquares([controls.StockAtExercise(), PUT_TAU], rollback=controls.Martingale())
    fit = jm.fit_exercise(BERMUDAN, AT_THE_MONEY, method=method)
    np.testing.assert_allclose(fit.correlations, [-0.77, 0.999], atol=0.005)
    assert fit.r_squared == pytest.approx(0.9983, abs=3e-4)
    moved = jm.BlackScholes(95, 0.05, 0.2)
    agrees(jm.price(BERMUDAN, moved, 1, method=fit.method), jm.reference.price(BERMUDAN, moved), 2e-3, 1e-3)
    with pytest.raises(jm.InputError, match="fit it again"):
        jm.price(jm.Bermudan(jm.Put(100), 2 * DATES), moved, method=fit.method)


@pytest.mark.parametrize(
    "settings",
    [
        {"basis": jm.bases.Laguerre(12), "phases": 1, "exercise": "threshold"},
        {"basis": lambda spot: jnp.stack([1.0, spot, 2 * spot, spot**2, spot**3, 0 * spot]), "dispersion": 0.0},
        {"boundary": lambda t: 100 * jnp.exp(-0.148 * (1 - t) - 0.06)},
    ],
    ids=["one phase", "rank-deficient basis", "given boundary"],
)
@pytest.mark.slow
def test_other_ways_to_a_rule(settings):
    """Each is close to optimal, and none can beat the optimum. The first date has no path in the money."""
    contract, model = jm.Bermudan(jm.Put(100), [1e-4, *DATES[7::8]]), jm.BlackScholes(104, 0.05, 0.2)
    estimate, exact = (
        jm.price(contract, model, method=LeastSquares(PUT_TAU, **settings)),
        jm.reference.price(contract, model),
    )
    agrees(estimate, exact, 2e-3, 0.03 if "boundary" in settings else 2e-3)
    assert estimate.value < exact + 4.5 * estimate.stderr


@pytest.mark.slow
def test_the_coarse_level_control_counts_the_error_of_its_mean():
    method = LeastSquares(PUT_TAU, dates=16, spacing="even", extrapolation=2, coarse_paths=4096, fit_paths=4096)
    estimates = [
        jm.price(jm.American(jm.Put(100), 1), AT_THE_MONEY, key, method=method, sampler=jm.PseudoRandom(), paths=2**14)
        for key in range(100)
    ]
    values, errors = np.transpose([(estimate.value, estimate.stderr) for estimate in estimates])
    assert values.std() == pytest.approx(errors.mean(), rel=0.3)
    assert values.mean() == pytest.approx(6.09037, abs=5e-3)


@pytest.mark.slow
def test_the_bermudan_control_under_stochastic_vol():
    """Without a control, the standard error would be above 0.05."""
    contract, model = jm.Bermudan(jm.Put(100), DATES[7::8]), jm.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.3, -0.5)
    usual, hedged = (
        jm.price(contract, model, method=LeastSquares(listed, fit_paths=2**14), paths=2**14, sampler=jm.PseudoRandom())
        for listed in (None, [PUT_TAU, controls.EarlyBermudan(0.5)])
    )
    agrees(hedged, usual.value, 0.025, 4.5 * usual.stderr + usual.bias + hedged.bias)


@pytest.mark.slow
def test_the_residual_test_of_the_critical_boundary():
    contract = jm.Bermudan(jm.Put(100), DATES[7::8])
    passed = jm.price(contract, AT_THE_MONEY, method=jm.methods.CriticalBoundary(residual=3, fit_paths=4096))
    agrees(passed, jm.reference.price(contract, AT_THE_MONEY), 1e-3, 2e-3)
    with pytest.warns(jm.AccuracyWarning, match="BOUNDARY_NOT_FOUND"):
        jm.price(contract, AT_THE_MONEY, method=jm.methods.CriticalBoundary(residual=1e-9, fit_paths=4096))
