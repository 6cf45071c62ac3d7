"""The rank-ordered logit: Plackett-Luce whose scores are linear in covariates."""
