"""Reading a book of trades from a spreadsheet."""

from jaxmc._book._reading import read_book

__all__ = ["read_book"]
