"""The drawing behind `riffle_jax.plots`, reports and the figures of runs."""
