"""Scripts that regenerate published tables and figures. Run `python -m experiments --help`."""
