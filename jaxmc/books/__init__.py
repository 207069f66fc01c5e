"""Reading a book of trades from a spreadsheet."""

from jaxmc.books._quotes import read_quotes
from jaxmc.books._reading import read_book

__all__ = ["read_book", "read_quotes"]
