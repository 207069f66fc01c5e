"""Each path's value on the three levels of an extrapolation, and the thesis's v(0) control, which uses them."""

from typing import Any

import numpy as np

import jaxmc as jm

BLEND = np.array([8 / 3, -2, 1 / 3])
"""Richardson's weights."""


def level_values(method: Any, contract: Any, model: Any, key: int, paths: int) -> np.ndarray:
    """By level, finest first, and by path, after the pricing controls."""
    options: dict[str, Any] = {"method": method, "paths": paths, "sampler": jm.PseudoRandom()}
    return np.asarray(jm.path_values(contract, model, key, by_level=True, **options))


def with_own_mean(values: np.ndarray) -> tuple[float, float]:
    """The estimate and the error that the thesis reports, with the finest level less its own mean as a control."""
    blended, control = BLEND @ values, values[0] - values[0].mean()
    controlled = blended - control * (control @ blended) / (control @ control)
    return controlled.mean(), controlled.std(ddof=1) / np.sqrt(len(controlled))
