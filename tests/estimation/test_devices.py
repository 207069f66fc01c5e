"""Runs on several devices and hosts give what one device gives. Each needs processes of its own."""

import json
import os
import socket
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.core._guards import equations_in
from jaxmc.estimation._devices import usual_placement
from jaxmc.estimation._driver import run_blocks
from jaxmc.estimation._kernel import Block, Budget, Kernel
from jaxmc.estimation._sums import sums_of
from jaxmc.formulas import _normal
from tests.support import AT_THE_MONEY

RUNS = """
import jax, numpy as np, jaxmc as jm

def results():
    model, call = jm.BlackScholes(100, 0.05, 0.2), jm.European(jm.Call(100), 1)
    estimates = [
        jm.price(call, model, tolerance=0.03, sampler=jm.PseudoRandom()),
        jm.price(call, model, paths=5 * 2048, sampler=jm.PseudoRandom()),
        jm.price(jm.Bermudan(jm.Put(100), [0.5, 1]), model, method=jm.methods.LeastSquares(()), tolerance=2e-3),
    ]
    delta = jax.grad(lambda model: jm.price(call, model).value)(model).spot
    return [float(delta), *(float(x) for each in estimates for x in (each.value, each.stderr, each.paths))]
"""


@pytest.fixture(scope="module")
def on_one_device():
    names = {}
    exec(RUNS, names)
    return names["results"]()


def outputs(scripts, **variables):
    environment = os.environ | {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", **variables}
    children = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, env=environment)
        for script in scripts
    ]
    try:
        return [json.loads(child.communicate(timeout=300)[0].splitlines()[-1]) for child in children]
    finally:
        for child in children:
            child.kill()


def test_two_devices(on_one_device):
    script = f"""{RUNS}
estimate = jm.price(jm.European(jm.Call(100), 1), jm.BlackScholes(100, 0.05, 0.2), sampler=jm.PseudoRandom())
with jm.use_devices(jax.devices(), width=2):
    call, model = jm.European(jm.Call(100), 1), jm.BlackScholes(100, 0.05, 0.2)
    shared = jax.jit(lambda model: jm.price(call, model, sampler=jm.PseudoRandom()).value)(model)
assert len(shared.devices()) == 2 and abs(shared - estimate.value) < 1e-10
print(results())
"""
    np.testing.assert_allclose(outputs([script], JAX_NUM_CPU_DEVICES="2")[0], on_one_device, rtol=1e-9)


@pytest.mark.slow
def test_two_processes(on_one_device):
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("Gloo listens on the address of the host's name, which here is not 127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = f"""import jax
jax.distributed.initialize(
    "{address}", 2, RANK, coordinator_bind_address="{address}", cluster_detection_method="deactivate"
)
{RUNS}
assert jax.device_count() == 2
with jm.use_devices(jax.devices()):
    print(results())
"""
    for found in outputs([script.replace("RANK", rank) for rank in "01"], no_proxy="127.0.0.1"):
        np.testing.assert_allclose(found, on_one_device, rtol=1e-9)


HESTON = jm.Heston(100, 0.05, 0.04, 1, 0.04, 0.5, -0.5)
TOUCH, PUT = jm.Touch(5, 1, lower=jm.curves.Linear(80, 10)), jm.American(jm.Put(100), 1)
NOTE, BERMUDAN = jm.Autocallable([0.5, 1], 100, coupon=0.04), jm.Bermudan(jm.Put(100), [0.5, 1])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (TOUCH, AT_THE_MONEY),
        (PUT, AT_THE_MONEY),
        (jm.Asian(jm.Call(100), [0.5, 1]), HESTON),
        (TOUCH, HESTON),
        slow(NOTE, HESTON),
    ],
    ids=["walk", "least squares", "whole paths", "engine", "note"],
)
def test_programs_for_cuda_have_nothing_that_only_serves_the_cpu(contract, model):
    leaves, structure = jax.tree.flatten(model)
    risks = jax.jit(jax.value_and_grad(lambda leaves: jm.price(contract, structure.unflatten(leaves)).value))
    with jm.use_devices(jax.devices(), width=8):
        text = jax.export.export(risks, platforms=["cuda"])(leaves).mlir_module()
    assert [word for word in ("optimization_barrier", "callback", "lapack") if word in text] == []


def test_the_cpu_gets_its_own_forms_and_the_others_agree():
    assert "optimization_barrier" in jax.jit(_normal.quantile).lower(np.full(64, 0.3)).as_text()
    uniforms, scores = np.geomspace(1e-9, 1 - 1e-9, 200), np.linspace(-30, 8, 200)
    for function, points in zip(
        (_normal.quantile, _normal.drawn_quantile, _normal.log, _normal.cdf, _normal.expm1),
        (uniforms, uniforms, uniforms, scores, scores / 20),
        strict=True,
    ):
        (chosen,) = (x for x in equations_in(jax.make_jaxpr(function)(points).jaxpr) if "elsewhere" in x.params)
        np.testing.assert_allclose(chosen.params["elsewhere"](jnp.asarray(points)), function(points), rtol=1e-10)


@pytest.mark.parametrize(
    ("contract", "model", "method", "verb"),
    [
        slow(jm.Asian(jm.Call(100), [0.5, 1]), AT_THE_MONEY, None, jm.sensitivities),
        (TOUCH, AT_THE_MONEY, jm.methods.ContourBridge(), jm.price),
        (TOUCH, AT_THE_MONEY, jm.methods.Dirichlet(16), jm.price),
        slow(TOUCH, AT_THE_MONEY, jm.methods.BrownianBridge(16), jm.price),
        slow(TOUCH, AT_THE_MONEY, jm.methods.ContourWalk(digitals=8), partial(jm.greeks, which="delta")),
        slow(BERMUDAN, AT_THE_MONEY, None, partial(jm.greeks, which="delta")),
        slow(BERMUDAN, HESTON, jm.methods.LeastSquares(fit_paths=3 * 2048), jm.price),
        slow(BERMUDAN, AT_THE_MONEY, jm.methods.CriticalBoundary(fit_paths=2048), jm.price),
        slow(PUT, AT_THE_MONEY, jm.methods.SequentialContours(8, fit_paths=2048), jm.price),
        slow(NOTE, HESTON, jm.methods.TimeGrid(steps=8), jm.sensitivities),
    ],
)
def test_results_do_not_depend_on_the_width(contract, model, method, verb):
    def figures(width):
        with jm.use_devices(jax.devices(), width=width):
            found = verb(contract, model, method=method, paths=11 * 2048, sampler=jm.PseudoRandom())
        return [[row[name] for name in ("value", "stderr", "bias", "paths")] for row in found._rows()]

    np.testing.assert_allclose(figures(8), figures(1), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("contract", [TOUCH, slow(BERMUDAN), slow(NOTE)])
def test_derivatives_from_outside_do_not_depend_on_the_width(contract):
    def slope(width):
        with jm.use_devices(jax.devices(), width=width):
            return jax.grad(lambda vol: jm.price(contract, jm.BlackScholes(100, 0.05, vol), paths=4096).value)(0.2)

    assert slope(8) == pytest.approx(float(slope(1)), rel=1e-7)


def test_a_run_to_a_tolerance_stops_alike_at_any_width():
    def figures(width):
        with jm.use_devices(jax.devices(), width=width):
            run = jax.jit(lambda key: jm.price(jm.Asian(jm.Call(100), [0.5, 1]), AT_THE_MONEY, key, tolerance=1e-6))
            return jax.tree.leaves(run(0))

    assert figures(64)[2] > 4 * 2048
    np.testing.assert_allclose(figures(64), figures(1), rtol=1e-6)


def test_a_gpu_gets_a_width_from_its_cores_and_its_memory():
    memory = {"bytes_limit": 60 * 2**30, "bytes_in_use": 2**30}
    placement = usual_placement(SimpleNamespace(platform="gpu", core_count=132, memory_stats=lambda: memory))
    assert (placement.width, placement.room) == (256, 2**33)

    def lanes(size):
        return placement.lanes(jax.jit(lambda x: jnp.cumsum(x + jnp.zeros(size))[-1]), 0.0, placement.width)

    assert lanes(2**10) == 256
    assert 8 <= lanes(2**25) <= 16


@pytest.mark.parametrize("width", [0, 1.5, True])
def test_a_bad_width_is_named(width):
    with pytest.raises(jm.InputError, match="width is"), jm.use_devices(jax.devices(), width=width):
        pass


def test_a_batch_under_vmap_takes_bounded_memory():
    def value(strike):
        return jm.price(jm.Asian(jm.Call(strike), np.arange(1, 129) / 128), AT_THE_MONEY, paths=2048).value

    strikes = jnp.linspace(90, 110, 200)
    program = jax.jit(jax.vmap(value)).lower(strikes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**26
    expected = [value(strike) for strike in strikes[::67]]
    np.testing.assert_allclose(program(strikes)[::67], expected, rtol=1e-9)
    np.testing.assert_allclose(jax.vmap(value)(strikes[::67].repeat(20))[::20], expected, rtol=1e-9)


def test_float32_sums_lose_nothing_over_many_blocks():
    """Added one by one, so many equal terms would be off in the fourth digit."""
    with jax.enable_x64(False):
        block = sums_of(Block(jnp.ones(2048)), jm.Sobol()._samples)._replace(slopes=jnp.float32(0.1))
        budget = Budget.of(2**26, None, jm.Sobol())
        found = run_blocks(lambda _: block, Kernel(block).scalars(), budget, True)
        assert found.sums.slopes.dtype == np.float32
    assert float(found.sums.slopes) == pytest.approx(0.1 * 2**15, rel=2e-7)
