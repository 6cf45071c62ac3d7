"""Plackett-Luce, for lists whose items differ from row to row."""
