"""The result of a simulation."""

import math
from numbers import Real

import equinox as eqx
import jax
import numpy as np

from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number
from jaxmc.sampling._samplers import REPLICATES


class Estimate(eqx.Module):
    """A Monte Carlo estimate.

    Attributes:
        value: the estimate itself.
        stderr: the standard deviation of `value` over keys, rounding included.
        paths: how many paths were priced.
        status: a `Status`; under `jit` or `vmap`, an array of their codes.
        bias: an estimate of the size of the error that more paths would not remove.
    """

    value: Number
    stderr: Number
    paths: Number
    status: Number
    bias: Number

    def interval(self, level: float = 0.95) -> tuple[Number, Number]:
        """A confidence interval (low, high): Student's t on the replicates, widened by `bias`."""
        from scipy.special import stdtrit

        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level is {level!r}; give a probability between 0 and 1, such as 0.95")
        half = float(stdtrit(REPLICATES - 1, (1 + level) / 2)) * self.stderr + self.bias
        return self.value - half, self.value + half

    def __repr__(self) -> str:
        fields = self.value, self.stderr, self.paths, self.status, self.bias
        plain = (Real, np.ndarray, jax.Array)
        if any(isinstance(x, jax.core.Tracer) or not isinstance(x, plain) or getattr(x, "ndim", 0) for x in fields):
            return "Estimate(value={}, stderr={}, paths={}, status={}, bias={})".format(*fields)
        value, stderr, paths, status, bias = map(float, fields)
        decimals = min(max(1 - math.floor(math.log10(stderr)), 0), 12) if 0 < stderr < math.inf else 6
        notes = [f"{value:.{decimals}f} ± {stderr:.2g}", f"paths={paths:.0f}"]
        if bias > stderr / 2:
            notes.append(f"bias={bias:.1g}")
        if status:
            notes.append(f"status={next((known.name for known in Status if known == status), status)}")
        return f"Estimate({', '.join(notes)})"
