"""Proposing hierarchies and starting points, on the host, from a bounded sample of ballots."""
