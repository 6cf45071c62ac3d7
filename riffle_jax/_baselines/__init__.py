"""Other models of rankings, to compare with. Each scores tiers as a riffle model does."""
