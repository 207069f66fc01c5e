"""Workbooks, read a row at a time with all that decides what a cell means: its format, formula, merging and hiding."""
