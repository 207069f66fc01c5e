"""Methods that go from one hit of a contour to the next, and their baselines."""
