"""What can be asked of a contract and a model."""
