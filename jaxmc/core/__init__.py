"""Rules for input, errors, user functions as pytrees, derivative tools and compiled programs."""
