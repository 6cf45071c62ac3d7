"""Model files and checkpoints, and writing any file whole or not at all."""
