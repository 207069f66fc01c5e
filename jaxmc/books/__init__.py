"""Reading trades, quotes and markets from spreadsheets."""

from jaxmc.books._market import read_market
from jaxmc.books._quotes import read_quotes
from jaxmc.books._reading import read_book

__all__ = ["read_book", "read_market", "read_quotes"]
