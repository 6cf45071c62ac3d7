"""Parameter estimation and structure search."""
