"""Which method prices which contract."""

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.core._errors import InputError
from jaxmc.methods import (
    Analytic,
    BrownianBridge,
    ContourBridge,
    ContourWalk,
    Convolution,
    CriticalBoundary,
    Dirichlet,
    FiniteDifferences,
    LeastSquares,
    SequentialContours,
    TimeGrid,
)
from jaxmc.methods._method import Method, Need
from jaxmc.models._model import Model

_BEST_FIRST: tuple[type[Method], ...] = (
    ContourWalk,
    TimeGrid,
    ContourBridge,
    BrownianBridge,
    Dirichlet,
    LeastSquares,
    CriticalBoundary,
    SequentialContours,
    Analytic,
    Convolution,
    FiniteDifferences,
)
"""Those that draw no paths come last, since `price` simulates unless it is told otherwise."""


def _described(contract: Contract) -> str:
    name, option = type(contract).__name__, option_of(contract)
    return name if option is contract else f"{name}({type(option).__name__})"


def fitting_methods(contract: Contract, model: Model) -> list[type[Method]]:
    return [kind for kind in _BEST_FIRST if kind._fits(contract, model)]


def exact_method(contract: Contract, model: Model) -> Method | None:
    """A method that needs no paths, if one fits. On a curved barrier, contours are more accurate than a grid."""
    if ContourWalk._fits(contract, model) and any(curve._growth() is None for _, curve in contract._watch._sides()):
        return None
    return next((kind() for kind in _BEST_FIRST if not kind._simulates and kind._fits(contract, model)), None)


def method_for(contract: Contract, model: Model, method: Method | None, needs: Need = Need.PRICE) -> Method:
    """`method` if it suits the pair, or the fastest that does if it is `None`. It must have what the verb `needs`."""
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method is {method!r}; give a method such as jaxmc.methods.ContourWalk(), or None")
    fitting = [kind for kind in fitting_methods(contract, model) if kind._offers(needs, contract)]
    if not fitting:
        raise InputError(
            f"contract is a {_described(contract)} with terms that no method can {needs.value} "
            f"under {model._described()}"
        )
    if method is None:
        method = Analytic() if contract._style.linear and Analytic in fitting else fitting[0]()
    if not (method._fits(contract, model) and method._offers(needs, contract)):
        reason, others = method._misfit(contract, model), " or ".join(kind.__name__ for kind in fitting)
        raise InputError(
            f"method is {type(method).__name__}, which does not {needs.value} this {_described(contract)} under "
            f"{model._described()}{f': {reason}' if reason else ''}; use {others}"
        )
    return method
