"""Methods that step from date to date."""
