"""Reading markets: their tables, and the models that those give."""
