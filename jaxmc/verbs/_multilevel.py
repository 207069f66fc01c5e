"""A price whose tolerance needs shorter steps, as a sum of corrections (Giles 2008).

Each correction is the change in value when the same paths take twice as many steps. It is far less noisy than the value
is, so most paths keep the long steps.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, key_words, replaced
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.estimation._statistics import Summary
from jaxmc.methods._method import Method
from jaxmc.methods.paths._pacing import SteppingMethod
from jaxmc.sampling._samplers import REPLICATES, Draws
from jaxmc.sampling._sobol import stream_of
from jaxmc.verbs._request import Request

_FIRST_STREAM = 16
"""The lower streams of a key are a single run's."""

_LONG_RUN, _PILOT_PATHS = 2**25, 2**15
"""The first is a count of paths times their steps."""

_NOISIEST = 0.6
"""If a correction has more than this share of the value's noise, it is quicker to start again on the finer steps."""


class _Correction(Method):
    """What `finer` adds to the value on steps twice as long, plus `offset`, beside which an outlier is judged."""

    finer: SteppingMethod
    offset: Number

    @classmethod
    def _fits(cls, contract: Any, model: Any) -> bool:
        return True

    def _padded(self, contract: Any) -> Any:
        return self.finer._padded(contract)

    def _prepare(self, contract: Any, model: Any, run: Run) -> Kernel:
        kernel = self.finer._prepare(contract, model._nested(), run)

        def sample(draws: Draws) -> Block:
            assert callable(kernel.sample)
            block = kernel.sample(draws)
            return block._replace(values=self.offset - block.bias)

        return kernel._replace(sample=sample)


class _Level(NamedTuple):
    """A term of the sum. One of its paths takes `cost` times as long as one of the first level."""

    request: Request
    found: Summary
    cost: float

    @property
    def hardness(self) -> float:
        """Time is least when each level's variance is in proportion to this."""
        return float(self.found.stderr) * math.sqrt(float(self.found.paths) * self.cost)


def _halved(method: Method, request: Request) -> SteppingMethod | None:
    return method._halved(request.contract, request.model) if isinstance(method, SteppingMethod) else None


def _anew(request: Request, stream: int, tolerance: float, spent: Number = 0) -> Request:
    """The request on other draws, to another tolerance, and with `spent` fewer paths at most."""
    budget, key = request.budget, request.key
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.fold_in(key, _FIRST_STREAM + stream)
    else:
        key = np.asarray(stream_of(key_words(key), _FIRST_STREAM + stream))
    blocks = budget.blocks - int(spent) // (REPLICATES * budget.points)
    return request._replace(key=key, budget=replaced(budget, blocks=blocks, tolerance=np.float64(tolerance)))


def _topped_up(level: _Level, target: float, stream: int, run: Callable[[Request], Summary]) -> _Level:
    """The level with its estimate averaged with one from as many more paths as bring its error down to `target`."""
    first = level.found
    if not first.stderr > target:
        return level
    kept = (target / float(first.stderr)) ** 2
    request = _anew(level.request, stream, target / math.sqrt(1 - kept), first.paths)
    if request.budget.blocks < 1:
        return level
    second = run(request)
    # A run that met its cap counts by its paths.
    if second.stderr > request.budget.tolerance:
        kept = float(first.paths / (first.paths + second.paths))
    both = jax.tree.map(lambda old, new: kept * old + (1 - kept) * new, first, second)._replace(
        stderr=np.hypot(kept * first.stderr, (1 - kept) * second.stderr),
        paths=first.paths + second.paths,
        status=np.maximum(first.status, second.status),
    )
    return level._replace(found=both)


def suits_levels(request: Request, first: Summary, run: Callable[[Request], Summary]) -> bool:
    """Paths on two step lengths part where a variance is often at zero. Before long runs, a pilot looks for that."""
    finer = _halved(request.method, request)
    if finer is None or first.paths * int(finer.steps) < _LONG_RUN:
        return finer is not None
    pilot = _anew(request, 0, math.inf)
    blocks = np.full_like(pilot.budget.blocks, max(_PILOT_PATHS // (REPLICATES * pilot.budget.points), 1))
    pilot = pilot._replace(budget=replaced(pilot.budget, blocks=blocks))
    correction = pilot._replace(method=_Correction(finer, np.float64(first.value)))
    return bool(run(correction).stderr <= _NOISIEST * run(pilot).stderr)


def over_levels(request: Request, first: Summary, run: Callable[[Request], Summary]) -> Summary:
    """`first` is the concrete request's own summary, whose bias was above its tolerance."""
    tolerance, offset, streams = float(request.budget.tolerance), float(first.value), itertools.count(1)
    levels, finer = [_Level(request, first, 1.0)], _halved(request.method, request)

    def biased() -> bool:
        last = levels[-1].found
        return len(levels) == 1 or bool(abs(last.value - offset) - 2 * last.stderr > tolerance)

    while finer is not None and biased():
        correction = request._replace(method=_Correction(finer, np.float64(offset)))
        levels.append(_Level(correction, run(_anew(correction, next(streams), tolerance / 2)), 2 * levels[-1].cost))
        finer = _halved(finer, request)
        if finer is None or not biased():
            scale = tolerance / math.sqrt(sum(level.hardness for level in levels))
            levels = [_topped_up(x, scale * math.sqrt(x.hardness), next(streams), run) for x in levels]

    each = jax.tree.map(lambda *rows: np.stack(rows), *(level.found for level in levels))
    value, replicates = (rows.sum(axis=0) - (len(levels) - 1) * offset for rows in (each.value, each.replicates))
    stderr, bias = np.linalg.norm(each.stderr), abs(each.value[-1] - offset)
    # A level's own verdict on its noise and bias was by its share of the tolerance.
    troubles = each.status[each.status > Status.BIAS_ABOVE_TOLERANCE]
    status = max(*troubles, Status.BIAS_ABOVE_TOLERANCE * biased(), Status.TOLERANCE_NOT_REACHED * (stderr > tolerance))
    found = value, stderr, each.paths.max(), status, bias, replicates, offset - each.replicates[-1]
    return Summary._make(np.asarray(x, first.value.dtype) for x in found)
