"""Trees as arrays of decisions, and the one differentiable log-probability of a partial ranking."""
