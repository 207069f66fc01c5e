"""How the market moves."""

from jaxmc.models._black_scholes import BlackScholes

__all__ = ["BlackScholes"]
