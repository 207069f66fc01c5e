"""Runs on several devices and hosts give what one device gives. Each needs processes of its own."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmc as jm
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
assert len(estimate.value.devices()) == 2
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


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (jm.Touch(5, 1, lower=jm.curves.Linear(80, 10)), AT_THE_MONEY),
        (jm.American(jm.Put(100), 1), AT_THE_MONEY),
        (jm.Asian(jm.Call(100), [0.5, 1]), jm.Heston(100, 0.05, 0.04, 1, 0.04, 0.5, -0.5)),
    ],
    ids=["walk", "least squares", "time grid"],
)
def test_kernels_export_for_cuda(contract, model):
    leaves, structure = jax.tree.flatten(model)
    value = jax.jit(lambda *leaves: jm.price(contract, jax.tree.unflatten(structure, leaves)).value)
    exported = jax.export.export(value, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert "lapack" not in exported.mlir_module()
