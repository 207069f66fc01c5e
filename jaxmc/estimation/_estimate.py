"""The result of a simulation."""

import math
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.sampling._samplers import REPLICATES


def _with_error(value: float, stderr: float) -> str:
    decimals = min(max(1 - math.floor(math.log10(stderr)), 0), 12) if 0 < stderr < math.inf else 6
    return f"{value:.{decimals}f} ± {stderr:.2g}"


class Estimate(eqx.Module):
    """A Monte Carlo estimate.

    Attributes:
        value: the estimate itself.
        stderr: the standard deviation of `value` over keys, rounding included.
        paths: how many paths were priced.
        status: a `Status`; under `jit` or `vmap`, an array of their codes.
        bias: an estimate of the size of the error that more paths would not remove.

    Examples:
        >>> estimate = jm.price(call, model)
        >>> low, high = estimate.interval(0.9999)
        >>> bool(low < 10.450584 < high), estimate.status.name
        (True, 'OK')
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

    def _rows(self) -> Rows:
        return self._named_rows("estimate")

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)

    def _named_rows(self, name: str) -> list[dict[str, Any]]:
        """One for each entry."""
        columns = np.broadcast_arrays(self.value, self.stderr, self.bias, self.paths, self.status)
        return [
            {"name": name + (str(list(at)) if at else ""), "value": float(value), "stderr": float(stderr)}
            | {"bias": float(bias), "paths": int(paths), "status": Status(int(status)).name}
            for at in np.ndindex(columns[0].shape)
            for value, stderr, bias, paths, status in [[column[at] for column in columns]]
        ]

    def __repr__(self) -> str:
        fields = self.value, self.stderr, self.paths, self.status, self.bias
        plain = (Real, np.ndarray, jax.Array)
        unknown = any(isinstance(x, jax.core.Tracer) or not isinstance(x, plain) for x in fields)
        if (
            unknown
            or np.ndim(self.paths)
            or np.ndim(self.status)
            or np.ndim(self.value) > 1
            or np.size(self.value) > 12
        ):
            return "Estimate(value={}, stderr={}, paths={}, status={}, bias={})".format(*fields)
        figures = ", ".join(map(_with_error, *(np.ravel(x).tolist() for x in np.broadcast_arrays(*fields[:2]))))
        _, stderr, paths, status, bias = (float(np.max(x, initial=0)) for x in map(np.asarray, fields))
        notes = [f"[{figures}]" if np.ndim(self.value) else figures, f"paths={paths:.0f}"]
        if bias > stderr / 2:
            notes.append(f"bias={bias:.1g}")
        if status:
            notes.append(f"status={next((known.name for known in Status if known == status), status)}")
        return f"Estimate({', '.join(notes)})"
