import gc
import os

import jax
import pytest
from hypothesis import settings

# The suite's time goes into compiling. JAX 0.10 still has XLA's older code generator, which takes half as long.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_cpu_parallel_codegen_split_count=1",
    )

# Tracing makes many long-lived objects, and notes pytest's deep stack on each operation.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

# JAX's own variable would reach the processes that tests start, which must compile as a user's do.
if folder := os.environ.get("JAXMC_TEST_CACHE"):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Compiled programs add up to gigabytes, and few are shared between files."""
    yield
    jax.clear_caches()
    gc.collect()
