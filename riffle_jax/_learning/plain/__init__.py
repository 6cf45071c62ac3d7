"""The stages of a fit as named JSON fields and arrays: what checkpoints hold and processes send.

docs/model-files.md describes the fields. Each is spelled out here, and none takes its name or its
place from a class, so that the classes of a fit can change while the format stays.
"""
