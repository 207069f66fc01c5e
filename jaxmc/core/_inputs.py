"""Reading and checking arguments.

An object states its conditions once, as rules. A rule on concrete numbers raises `InputError`; the same rule on traced
numbers becomes a flag that turns the estimate into NaN.
"""

import functools
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._errors import InputError

Number: TypeAlias = Any
"""A Python, NumPy or JAX number or array, possibly traced."""

T = TypeVar("T")


def epsilon() -> float:
    """That of JAX's default float type. `jnp.finfo(float)` describes float64 whatever the default is."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def tiniest() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def coincide(first: Number, second: Number) -> jax.Array:
    """Whether two times differ by rounding only."""
    return jnp.abs(first - second) <= 32 * epsilon() * jnp.minimum(first, second)


def arrays_for(*values: Any) -> Any:
    """NumPy if all the values are its own, which needs no compiling; else `jax.numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def is_traced(tree: Any) -> bool:
    return any(isinstance(entry, jax.core.Tracer) for entry in jax.tree.leaves(tree))


def known(value: Number) -> Number:
    """`value` if it is concrete, as it is under `grad` alone; else `None`."""
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else value


def number(name: str, value: Any) -> Number:
    """`value` as a float leaf: NumPy if it is concrete, so that building a contract runs no JAX operation."""
    if type(value) is float:
        return np.float64(value)
    if isinstance(value, range):
        value = list(value)
    if isinstance(value, jax.core.Tracer | list | tuple) and is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(np.float64)[()]
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is {value!r}; give a real number")


def leaf(name: str, **options: Any) -> Any:
    """A dataclass field that holds a float leaf."""
    return eqx.field(converter=lambda value: number(name, value), **options)


def numbers(name: str, values: Any, may_be_empty: bool = False) -> Number:
    """A sequence as one float leaf."""
    array = number(name, values)
    if array.ndim == 0 or (array.size == 0 and not may_be_empty):
        raise InputError(f"{name} is {values!r}; give a sequence of {'' if may_be_empty else 'one or more '}numbers")
    return array


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer. Counts fix the shapes of arrays, so they cannot be traced."""
    if is_traced(value):
        raise InputError(f"{name} is traced; give a plain integer (under jit, close over it or mark it static)")
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        if whole >= least and not isinstance(value, bool):
            return whole
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}; give a whole number, at least {least}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True or False")
    return bool(value)


def key_data(key: Any) -> Any:
    """A JAX key as it is, or a seed as the data of `jax.random.key(seed)`, made on the host at no dispatch."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return key
    elif shape == () and (type(key) is int or (dtype is not None and jnp.issubdtype(dtype, jnp.integer))):
        if is_traced(key):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if -(2**63) <= int(key) < 2**64:
            return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    raise InputError(f"key is {key!r}; give an integer seed or one JAX key, and use jax.vmap for several")


def key_words(key: Any) -> jax.Array:
    key = key_data(key)
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jnp.asarray(key)


def as_key(key: Any) -> jax.Array:
    key = key_data(key)
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key, impl="threefry2x32")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, options))}")
    return value


class Rule(NamedTuple):
    """A condition on an argument. `at` holds the times of the values when the argument is a curve.

    Braces in `name` stand for the place of the first bad value, counted from 1.
    """

    name: str
    value: Number
    holds: Number
    mend: str
    at: Number = None

    def complaint(self) -> str:
        first = int(np.argmin(np.ravel(self.holds)))
        values = jax.lax.stop_gradient(self.value) if is_traced(self.value) else self.value
        value = np.broadcast_to(values, np.shape(self.holds)).ravel()[first]
        if self.at is not None:
            return f"{self.name} is {value:.10g} at t = {np.ravel(self.at)[first]:.6g}; {self.mend}"
        if "{}" in self.name:
            return f"{self.name.format(first + 1)} is {value:.10g}; {self.mend}"
        place = f"[{first}]" if np.ndim(self.value) else ""
        return f"{self.name}{place} is {value:.10g}; {self.mend}"


def finite(name: str, value: Number) -> Rule:
    return Rule(name, value, abs(value) < np.inf, "give a finite number")


def positive(name: str, value: Number) -> Rule:
    return Rule(name, value, (value > 0) & (value < np.inf), "give a finite number above zero")


def not_negative(name: str, value: Number) -> Rule:
    return Rule(name, value, (value >= 0) & (value < np.inf), "give a finite number, zero or more")


def increasing(name: str, times: Number) -> Rule:
    xp = np if isinstance(times, np.ndarray) else jnp
    rises = xp.concatenate([xp.ones_like(times[..., :1], dtype=bool), times[..., 1:] > times[..., :-1]], axis=-1)
    return Rule(name, times, rises, "it is not after the entry before it: sort the times and drop repeats")


def enforce(rules: Iterable[Rule]) -> None:
    """Raises for the first broken rule whose outcome is known now."""
    for rule in rules:
        if rule.holds is not np.True_ and not isinstance(rule.holds, jax.core.Tracer) and not np.all(rule.holds):
            raise InputError(rule.complaint())


def all_hold(rules: Iterable[Rule]) -> jax.Array:
    return jnp.all(jnp.array([True, *(jnp.all(rule.holds) for rule in rules)]))


def guarded(*rules: Rule) -> jax.Array:
    """Raises for a rule that is known to be broken, and returns a factor that is NaN wherever a traced one is."""
    enforce(rules)
    return jnp.where(functools.reduce(operator.and_, (rule.holds for rule in rules)), 1.0, jnp.nan)


class Checked(eqx.Module):
    """An immutable pytree that checks its rules when it is built.

    A field holds one number, unless it is among `_sequences` or `_ranks` lists the ranks that it may have. It has
    no derivatives unless it is among `_differentiable`.
    """

    _sequences: ClassVar[tuple[str, ...]] = ()
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {}
    _differentiable: ClassVar[tuple[str, ...]] = ()

    # Equinox would build a pytree of each method as it is looked up, which costs more than most of them do.
    __getattribute__ = object.__getattribute__

    def _rules(self) -> Iterator[Rule]:
        return iter(())

    def _declares(self, field: str) -> bool:
        return field in self._differentiable

    def __check_init__(self) -> None:
        enforce(self._rules())


def parts(tree: Any) -> Iterator[Checked]:
    """Every `Checked` object in `tree`, inner ones first."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(node, Checked):
            yield from parts(list(vars(node).values()))
            yield node


def rules_of(tree: Any) -> Iterator[Rule]:
    for part in parts(tree):
        yield from part._rules()


def require_scalars(tree: Any) -> None:
    """Refuses arrays where one number belongs. Objects may hold batches for `vmap`, so this waits until pricing."""
    for part in parts(tree):
        for name, value in vars(part).items():
            ranks = part._ranks.get(name, (int(name in part._sequences),))
            if isinstance(value, np.ndarray | jax.Array) and value.ndim not in ranks:
                wanted = " or ".join(("one number", "a flat sequence", "a table")[rank] for rank in ranks)
                raise InputError(f"{name} has shape {value.shape}; give {wanted}, and use jax.vmap to price a batch")


def replaced(module: T, **fields: Any) -> T:
    """A copy of `module` with some fields changed, unchecked."""
    # After `copy.copy`, Equinox would hold on to the twin for good, as one that is still being built.
    twin = object.__new__(type(module))
    vars(twin).update(vars(module) | fields)
    return twin


def swapped(items: Iterable[Any], places: Iterable[int], new: Iterable[Any]) -> list[Any]:
    """`items`, with the `new` ones at these places."""
    return list((dict(enumerate(items)) | dict(zip(places, new, strict=True))).values())


def padded(rows: Number, *lengths: int) -> Number:
    """With the last entries repeated, up to these lengths of the first axes. One number is a row."""
    rows = arrays_for(rows).atleast_1d(rows)
    places = [np.minimum(np.arange(wanted), own - 1) for wanted, own in zip(lengths, rows.shape, strict=False)]
    return rows if rows.shape[: len(lengths)] == lengths else rows[np.ix_(*places)]


def capacity_for(count: int, least: int) -> int:
    """The power of two, from `least` on, to which so many entries are padded."""
    return max(least, 1 << (count - 1).bit_length())
