"""Methods for barrier contracts."""
