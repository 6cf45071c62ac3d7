"""What is said beside a result: notes on where rankings came from, and warnings."""

SIMULATED = "the ballots are simulated"  # This note is kept when the ballots are written to a file.


class FitWarning(UserWarning):
    """There is a result, but the data leave part of it open."""


class Note(str):
    """A note that may quote private cells of a file. A report shows only its `shareable` text."""

    shareable: str

    def __new__(cls, text: str, shareable: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.shareable = shareable
        return note
