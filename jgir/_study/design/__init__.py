"""What can be asked of a model before there is any data."""
