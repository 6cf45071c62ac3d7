"""From a network's outputs to a model for each row."""
