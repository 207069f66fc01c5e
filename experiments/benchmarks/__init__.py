"""Speed beside peers, in one run. They need numba and QuantLib."""
