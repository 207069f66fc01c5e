"""One asset on a grid: prices by finite differences, and tables for simulation to lean on."""
