"""The protocols for a contract, model, method, control or basis of your own, and a test for them."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.contracts._custom import CustomContract
from jaxmc.contracts._description import Date, Flow
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number
from jaxmc.methods._custom import CustomControl, CustomMethod
from jaxmc.methods.exercise._bases import CustomBasis
from jaxmc.models._custom import CustomModel
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws
from jaxmc.verbs._conformance import check_conformance
from jaxmc.verbs._expectation import spots

__all__ = [
    "CustomBasis",
    "CustomContract",
    "CustomControl",
    "CustomMethod",
    "CustomModel",
    "Date",
    "Draws",
    "Flow",
    "check_conformance",
    "discount",
    "forward",
    "spots",
]


def discount(model: Model, time: Number) -> Array:
    """Today's value of one unit that is paid at `time`."""
    return model._resolved()._discount(time)


def forward(model: Model, time: Number) -> Array:
    """The mean spot at one `time`, for a model without cash dividends."""
    if model._pays_cash:
        raise InputError("model has cash dividends, which stop at a spot of zero, so its forward has no formula")
    if not (model := model._resolved())._regularity.known_forward:
        raise InputError(f"model is {model._described()}, whose forward has no formula")
    return model.spot * jnp.exp(model._carry(0.0, time))
