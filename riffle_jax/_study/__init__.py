"""Research runs that a config file describes."""
