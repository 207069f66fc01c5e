"""Reading trades, quotes and markets from spreadsheets."""

from jaxmc.books._reading import read_book
from jaxmc.books._schedules import schedule
from jaxmc.books.markets._listings import read_quotes
from jaxmc.books.markets._reading import read_market

__all__ = ["read_book", "read_market", "read_quotes", "schedule"]
