"""Closed forms that the methods build on."""
