"""The one kind of warning that the library gives."""


class FitWarning(UserWarning):
    """There is a result, but the data leave part of it open."""
