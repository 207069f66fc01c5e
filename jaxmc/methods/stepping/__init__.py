"""`TimeGrid`: the engine of `paths/` as a method, with a grid's tables as its control."""
