"""Notes on where rankings came from."""

SIMULATED = "the ballots are simulated"  # A written file keeps this one.


class Note(str):
    """A note that may quote any cell of a file, with the part of it that a report may hand on."""

    shareable: str

    def __new__(cls, text: str, shareable: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.shareable = shareable
        return note
