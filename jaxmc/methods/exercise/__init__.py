"""Methods for early exercise."""
