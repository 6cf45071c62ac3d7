"""The uncertainty of an answer: the bootstrap, and the test of groups."""
