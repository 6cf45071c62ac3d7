"""Rankings and hierarchies. Plain NumPy: nothing here imports JAX."""
