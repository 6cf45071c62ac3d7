"""Ranking files and model files."""
