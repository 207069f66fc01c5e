"""`use_cache`, across processes."""

import json
import os
import subprocess
import sys

import pytest

import jaxmc as jm

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, jaxmc as jm
jax.config.update("jax_enable_x64", True)
jm.use_cache(sys.argv[1])
work = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **details: work.append(details.get("fun_name")))

class Crude(jm.extend.CustomMethod):
    def fits(self, contract, model):
        return True

    def prepare(self, contract, model):
        return lambda draws: draws.uniform(0) + float(sys.argv[3])

model, wave = jm.BlackScholes(100, 0.05, 0.2), getattr(jnp, sys.argv[2])
call = jm.European(jm.Call(100), 1)
found = [jm.price(jm.European(lambda spot: wave(spot / 100), 1), model)]
found.append(jm.greeks(call, model, which="delta", method=jm.methods.Analytic()).delta)
built = sum(name in ("flat", "jit(prepare)", "jit(sample)") for name in work)
found.append(jm.price(call, model, method=Crude()))
print(json.dumps([built, *(float(estimate.value) for estimate in found)]))
"""


def test_a_later_script_reuses_programs_and_never_a_stale_one(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-c", SCRIPT, tmp_path / "programs", *arguments]
        return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

    built, *first = run("sin", "1")
    assert built > 0
    assert run("sin", "1") == [0, *first]
    _, changed, delta, own = run("tanh", "2")
    assert abs(changed - first[0]) > 0.01
    assert (delta, round(own - first[2], 6)) == (first[1], 1)

    for size, file in enumerate((tmp_path / "programs").iterdir()):
        file.write_bytes(file.read_bytes()[: 50 * size])
    assert run("sin", "1") == [built, *first]
    assert run("sin", "1") == [0, *first]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no file modes")
def test_a_folder_that_others_may_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(jm.InputError, match="others may write"):
        jm.use_cache(tmp_path)
