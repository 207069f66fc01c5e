"""`use_cache`, across processes, and in one process that forgets its programs."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.core import _cache, _programs
from jaxmc.core._programs import call
from tests.support import AT_THE_MONEY

with_modes = pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no file modes")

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


@with_modes
def test_a_folder_that_others_may_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(jm.InputError, match="others may write"):
        jm.use_cache(tmp_path)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache is on for one test."""
    monkeypatch.setattr(_cache, "_chosen", _cache._Choice())
    return jm.use_cache(tmp_path / "programs")


def afresh(function, *arguments):
    """As in a later process."""
    _programs._shelf.clear_cache()
    _programs._applied.clear_cache()
    return call(function, *arguments)


def as_if_built_in(function):
    """The package's own functions are known by name, so their entries are found without tracing."""
    function.__module__, function.__qualname__ = "jaxmc", function.__name__
    return function


def test_a_result_that_holds_a_model_comes_back_without_tracing(folder):
    traces = []

    @as_if_built_in
    def doubled(model):
        traces.append(None)
        return {"model": jax.tree.map(lambda x: 2 * x, model)}

    model = jm.Heston(100, 0.05, 0.04, 1, 0.04, 0.5, -0.4)
    first, second = afresh(doubled, model), afresh(doubled, model)
    assert jax.tree.structure(second) == jax.tree.structure(first)
    assert (second["model"].spot, len(traces)) == (200, 1)


class Tagged(eqx.Module):
    value: jax.Array
    tag: object = eqx.field(static=True)


@pytest.mark.parametrize("tag", [object(), lambda: None], ids=["changed by pickle", "refused by pickle"])
@pytest.mark.parametrize("naming", [as_if_built_in, lambda function: function], ids=["built in", "the user's"])
def test_any_result_comes_back_without_compiling(folder, compilations, tag, naming):
    @naming
    def tagged(x):
        return Tagged(2 * x, tag)

    afresh(tagged, 3.0)
    compilations.clear()
    found = afresh(tagged, 4.0)
    assert (found.value, found.tag, compilations) == (8, tag, [])


def test_programs_that_differ_only_in_the_input_that_they_read_are_told_apart(folder):
    assert [afresh(lambda pair, at=at: 2 * pair[at], (1.0, 5.0)) for at in (0, 1)] == [2, 10]


def test_a_payoff_that_prints_is_priced_and_not_kept(folder, capsys):
    def payoff(spot):
        jax.debug.print("spot {}", spot)
        return 1.0 + 0 * spot

    with pytest.warns(UserWarning, match="not cached.*jax.debug.print"):
        found = jm.price(jm.European(payoff, 1), AT_THE_MONEY, paths=64)
    jax.effects_barrier()
    assert float(found.value) == pytest.approx(np.exp(-0.05))
    assert capsys.readouterr().out.count("spot ") >= 64
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_written_is_reported(folder):
    folder.rmdir()
    folder.touch()
    with pytest.warns(UserWarning, match="not cached in"):
        assert afresh(jnp.negative, 3.0) == -3


@with_modes
def test_a_link_is_as_safe_as_its_target(folder, tmp_path, monkeypatch):
    (tmp_path / "jaxmc").symlink_to(folder)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert jm.use_cache() == jm.use_cache(tmp_path / "jaxmc") == folder
    afresh(jnp.negative, 3.0)
    assert len(list(folder.iterdir())) == 1
    folder.chmod(0o777)
    with pytest.raises(jm.InputError, match="others may write"):
        jm.use_cache()


@with_modes
@pytest.mark.parametrize("fault", [None, "group", "world", "owner", "link", "pipe", "name"])
def test_only_a_private_regular_file_is_unpickled(folder, monkeypatch, fault):
    afresh(jnp.negative, 3.0)
    (entry,) = folder.iterdir()
    if fault in ("group", "world"):
        entry.chmod(0o620 if fault == "group" else 0o602)
    elif fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    elif fault is not None:
        moved = entry.rename(folder.parent / "moved")
        if fault == "link":
            entry.symlink_to(moved)
        elif fault == "pipe":
            os.mkfifo(entry, 0o600)
        else:
            afresh(jnp.square, 3.0)
            next(folder.iterdir()).rename(entry)
    unpickled, loads = [], pickle.loads
    monkeypatch.setattr(pickle, "loads", lambda content: unpickled.append(content) or loads(content))
    assert afresh(jnp.negative, 3.0) == -3
    assert len(unpickled) == (fault is None)
    assert entry.lstat().st_mode == 0o100600


UPDATED = """
import json, pathlib, sys, warnings, jax, jaxmc as jm
from jaxmc.core._programs import call
assert jm.__file__.startswith(str(pathlib.Path.cwd()))
folder = jm.use_cache("programs")
if sys.argv[1] == "after a first use":
    call(jax.numpy.negative, 1.0)
with open(sys.argv[2], "a") as source:
    source.write("# An update.")
with warnings.catch_warnings(record=True) as said:
    call(jax.numpy.square, 1.0)
print(json.dumps([len(list(folder.iterdir())), [str(warning.message) for warning in said]]))
"""


@pytest.mark.parametrize(
    ("when", "file", "entries"), [("at once", "verbs/_price.py", 0), ("after a first use", "verbs/_risks.py", 1)]
)
def test_a_process_keeps_nothing_once_the_package_is_updated_under_it(tmp_path, when, file, entries):
    """The second file is one that `import jaxmc` leaves for later."""
    shutil.copytree(Path(jm.__file__).parent, tmp_path / "jaxmc")
    command = [sys.executable, "-c", UPDATED, when, f"jaxmc/{file}"]
    count, (said,) = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert count == entries
    assert "changed on disk" in said


TWO_DEVICES = """
import json, sys, warnings, jax, numpy as np, jaxmc as jm
from jaxmc.core._programs import call, call_each
warnings.filterwarnings("error", "compilations are not cached")
jm.use_cache(sys.argv[1])
work = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: work.append((event.split("/")[-1], details.get("fun_name")))
)
devices = jax.devices()
found = [jm.price(jm.European(jm.Call(100), 1), jm.BlackScholes(100, 0.05, 0.2)).value]
found += [call(jax.numpy.negative, jax.device_put(np.float32(1), device)) for device in devices]
for device in devices:
    with jm.use_devices([device]):
        found.append(call(jax.numpy.negative, np.float32(2)))
for order in (devices, devices[::-1]):
    split = jax.NamedSharding(jax.sharding.Mesh(np.array(order), "x"), jax.P("x"))
    found.append(call(jax.numpy.cumsum, jax.device_put(np.float32([1, 2]), split)))
    with jax.set_mesh(split.mesh):
        found.append(jax.grad(lambda x: x * call(jax.numpy.negative, np.float32(3)))(1.0))
results = [[np.asarray(x).tolist(), sorted(device.id for device in x.devices())] for x in found]
results.append([float(x) for x in call_each(jax.numpy.square, [2.0, 3.0])])
print(json.dumps([work.count(("backend_compile_duration", "jit(_applied)")), results]))
"""


def test_programs_for_two_devices_are_kept_with_their_places(tmp_path):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    command, variables = [sys.executable, "-c", TWO_DEVICES, tmp_path], {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    (built, first), again = (json.loads(subprocess.check_output(command, env=os.environ | variables)) for _ in "12")
    assert built > 0
    assert again == [0, first]
    assert first[0] == [pytest.approx(10.4506, abs=1e-2), [0]]
    assert first[1:] == [[-1, [0]], [-1, [1]], [-2, [0]], [-2, [1]], *[[[1, 3], [0, 1]], [-3, [0, 1]]] * 2, [4, 9]]


def test_several_hosts_are_told_that_nothing_is_kept(folder, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.warns(UserWarning, match="not cached.*several hosts"):
        assert afresh(jnp.negative, 3.0) == -3
