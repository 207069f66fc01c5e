"""Fits Heston's five parameters to option quotes, by gradients of simulated prices. It takes about a minute."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc as jm

jax.config.update("jax_enable_x64", True)


def heston(free: jax.Array) -> jm.Heston:
    """Any five numbers give a valid model."""
    v0, kappa, theta, vol_of_vol = jnp.exp(free[:4])
    return jm.Heston(100, 0.03, v0, kappa, theta, vol_of_vol, jnp.tanh(free[4]))


def call(strike: jax.Array, maturity: jax.Array) -> jm.European:
    return jm.European(jm.Call(strike), maturity)


# The quotes are simulated from a known model, on other paths than those of the fit.
truth = jm.Heston(100, 0.03, v0=0.05, kappa=1.5, theta=0.04, vol_of_vol=0.6, rho=-0.6)
strikes, maturities = (grid.ravel() for grid in np.meshgrid([85.0, 100.0, 115.0], [0.25, 1.0, 2.0]))


def prices(model: jm.Heston, key: int, paths: int) -> jax.Array:
    def one(strike: jax.Array, maturity: jax.Array) -> jax.Array:
        return jm.price(call(strike, maturity), model, key, paths=paths, method=jm.methods.TimeGrid(steps=16)).value

    return jax.vmap(one)(strikes, maturities)


quotes = prices(truth, 1, 2**15)


def loss(free: jax.Array) -> jax.Array:
    """One key throughout makes it a smooth function, which suits a quasi-Newton method."""
    return jnp.mean((prices(heston(free), 0, 2**11) - quotes) ** 2)


optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)


@jax.jit
def step(free: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
    value, gradient = value_and_grad(free, state=state)
    update, state = optimizer.update(gradient, state, free, value=value, grad=gradient, value_fn=loss)
    return free + update, state, value


free = jnp.append(jnp.log(jnp.array([0.1, 1.0, 0.1, 0.3])), 0.0)
state = optimizer.init(free)
for _ in range(30):
    free, state, value = step(free, state)

fitted = heston(free)
print(f"root mean square error {value**0.5:.4f}")
for name in ("v0", "kappa", "theta", "vol_of_vol", "rho"):
    print(f"{name:11}{getattr(fitted, name):8.3f}, truly {getattr(truth, name)}")
assert value**0.5 < 0.03
assert abs(fitted.v0 - truth.v0) < 0.005
assert abs(fitted.rho - truth.rho) < 0.1
