"""Searches for a hierarchy. They run on the host, where a changing tree costs no compile."""
