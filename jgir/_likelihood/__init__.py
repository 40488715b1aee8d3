"""Maximum likelihood for the unknown parts of a model."""
