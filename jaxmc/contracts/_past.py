"""What a contract is told of the time that has passed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jaxmc.core._inputs import Number


class Past(NamedTuple):
    """On the contract's own clock. Dates before `until` are gone; they left the contract in a `state`, and perhaps
    `hit` its barrier. `due` has a row of a time from today and an amount for each payment that is still to be made.
    `spots_on` gives the fixings at some times, with the shape of `assets`."""

    elapsed: float
    until: float
    state: PyTree
    hit: bool
    due: Float[np.ndarray, "payments 2"]
    assets: tuple[int, ...]
    spots_on: Callable[[np.ndarray], np.ndarray]

    def gone(self, times: Number) -> int:
        return int(np.sum(np.asarray(times) < self.until))

    def shifted(self, times: Number) -> Number:
        """From today, and none before it."""
        return np.where(np.abs(left := np.asarray(times) - self.elapsed) < 1e-12, 0.0, np.maximum(left, 0.0))[()]

    def left(self, times: Number) -> np.ndarray:
        return self.shifted(times[self.gone(times) :])

    def fixed(self, times: Number) -> np.ndarray:
        return self.spots_on(np.asarray(times[: self.gone(times)]))
