"""The `riffle-jax` command."""
