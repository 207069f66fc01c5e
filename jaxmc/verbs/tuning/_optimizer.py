"""One way to call any optax optimiser, whatever it keeps and asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._errors import InputError


def _square(point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return point @ point, 2 * point


class Optimizer(NamedTuple):
    """`looks_ahead` says that it keeps a fast and a slow point, as `optax.lookahead` does; `extras` names what its
    `update` takes beside the gradient."""

    transformation: Any
    looks_ahead: bool
    extras: tuple[str, ...]

    @staticmethod
    def of(given: Any, point: jax.Array) -> "Optimizer":
        """Tries it on a simple function, since wrappers hide what the optimisers inside them need."""
        import optax

        if not all(callable(getattr(given, name, None)) for name in ("init", "update")):
            raise InputError(f"optimizer is {given!r}; give an optax optimiser such as optax.adam(0.1)")
        given = given.gradient_transformation() if isinstance(given, optax.MultiSteps) else given
        errors, state = [], jax.eval_shape(given.init, optax.LookaheadParams.init_synced(point))
        for extras in (("value", "grad", "value_fn"), ("grad_fn",), ("obj_fn",), ("value",), ()):
            trial = Optimizer(given, isinstance(state, optax.LookaheadState), extras)
            try:
                jax.eval_shape(lambda trial=trial: trial.update(_square, _square(point), *trial.start(point)))
                return trial
            except (TypeError, ValueError, AttributeError) as error:
                errors.append(error)
        raise InputError(
            f"optimizer needs something that tune cannot give ({errors[0]}); it can give value, grad, value_fn, "
            "grad_fn and obj_fn"
        ) from errors[0]

    def start(self, point: jax.Array) -> tuple[Any, Any]:
        import optax

        points = optax.LookaheadParams.init_synced(point) if self.looks_ahead else point
        return points, self.transformation.init(points)

    def current(self, points: Any) -> jax.Array:
        return points.fast if self.looks_ahead else points

    def update(
        self, both: Callable[[jax.Array], Any], found: tuple[jax.Array, jax.Array], points: Any, state: Any
    ) -> tuple[Any, Any]:
        """The updates to `points`, and the next state. `both` gives a value and a gradient, as is `found` here."""
        value, gradient = found
        function = jax.custom_jvp(lambda point: both(point)[0])
        function.defjvp(lambda primals, tangents: ((there := both(*primals))[0], there[1] @ tangents[0]))
        gradient = jnp.nan_to_num(gradient, posinf=0.0, neginf=0.0)
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": function,
            "obj_fn": function,
            "grad_fn": lambda point, *_: both(point)[1],
        }
        return self.transformation.update(gradient, state, points, **{x: offered[x] for x in self.extras})
