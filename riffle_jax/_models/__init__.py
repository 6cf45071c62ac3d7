"""Riffle models, their mixtures, and the queries that they answer."""
