"""The one bisection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._inputs import Number


def bisected(
    in_first_half: Callable[[Number, Number, Number], Number],
    first: Number,
    last: Number,
    halvings: int,
    geometric: bool = False,
) -> tuple[Number, Number]:
    """The ends of a bracket, entry by entry, after halving it towards where `in_first_half(first, middle, last)` says.

    It has no derivatives. If both ends are NumPy arrays, so is the work.
    """
    xp = np if isinstance(first, np.ndarray) and isinstance(last, np.ndarray) else jnp

    def halved(_: int, ends: tuple[Number, Number]) -> tuple[Number, Number]:
        first, last = ends
        middle = xp.sqrt(first) * xp.sqrt(last) if geometric else (first + last) / 2
        earlier = in_first_half(first, middle, last)
        return xp.where(earlier, first, middle), xp.where(earlier, middle, last)

    if xp is jnp:
        return jax.lax.fori_loop(0, halvings, halved, (first, last))
    for turn in range(halvings):
        first, last = halved(turn, (first, last))
    return first, last


def crossing(
    passed: Callable[[Number], Number], first: Number, last: Number, halvings: int, geometric: bool = False
) -> Number:
    """Where `passed` turns true on the way from `first` to `last`."""
    first, last = bisected(lambda _, middle, __: passed(middle), first, last, halvings, geometric)
    return (first + last) / 2
