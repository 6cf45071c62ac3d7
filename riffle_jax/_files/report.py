"""The report of how a file was read, which readers fill in as they go."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._base.names import listing
from riffle_jax._base.notes import SIMULATED, Note
from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import COUNTS, SURVEY
from riffle_jax._files.errors import counted, option, shortened

_OMISSIONS = {"last": "ranked last", "unknown": "not compared"}
_WEIGHTINGS = {
    COUNTS: ("the weights are taken for counts of ballots", SURVEY),
    SURVEY: ("the weights are taken for survey weights", COUNTS),
}


@dataclass
class Report:
    """How a file was read.

    Attributes:
        table_layout: For a JSON file of records, the layout in which they were read as a table.
        details: Plain facts, such as the separator, which only `inspect` shows.
        remarks: How marks and weights were understood.
        warnings: Guesses and oddities that the user should check.
        repairs: The total weight of ballots with a repeat, a skip or an overvote, or left blank.
        has_scores: Whether the file says more than an order: by how much, or in which category.
        categories: The names of the marks that items can get, best first, if there are few.
        places: With categories, each item's on each ballot, or `OMITTED` or `NOT_COMPARED`.
        weighting: What the weights are, if the file says so.
        kept: Which of the file's ballots were kept, if blank ones were to be dropped.
        metadata: The header of a PrefLib file.
        best: Whether "low" or "high" numbers were taken to be better, if there were any.
        has_omissions: Whether some ballot leaves out an item. None if no file was read.
        states_omissions: Whether the file says what an omitted item means.
        is_as_written: Whether `write` made the file, so that its text is to be taken exactly.
        recipe: The options that say where a table's ballots were.
        cluster: The column of a table that a command wants a label from, for each ballot.
        clusters: Those labels, as text.
        model_covariates: The columns to keep where a table has them, unless the user names some.
    """

    source: str
    layout: str = ""
    table_layout: str = ""
    separator: str = ""
    unranked: str = "last"
    columns_used: list[str] = field(default_factory=list)
    columns_ignored: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    repairs: dict[str, float] = field(default_factory=dict)
    has_scores: bool = False
    categories: list[str] = field(default_factory=list)
    places: Int[np.ndarray, "rows items"] | None = None
    weighting: str | None = None
    kept: Bool[np.ndarray, " ballots"] | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    best: str | None = None
    has_omissions: bool | None = None
    states_omissions: bool = False
    is_our_csv: bool = False
    recipe: dict[str, str] = field(default_factory=dict)
    cluster: str | None = None
    clusters: Values | None = None
    model_covariates: tuple[str, ...] = ()

    @property
    def omissions(self) -> str:
        return _OMISSIONS[self.unranked]

    @property
    def has_approvals(self) -> bool:
        """Whether items are only marked or not, so that the first category approves of them."""
        return len(self.categories) in (1, 2)

    @property
    def warning_notes(self) -> list[str]:
        return [f"check: {'; '.join(self.warnings)}"] if self.warnings else []

    def check_total(self, promised: float | None, total: float) -> None:
        if promised is not None and promised != total:
            self.warnings.append(
                f"the header promises {counted(promised, 'voter')} but the lines add up to "
                f"{total:,.12g}, so the file may be cut short or edited"
            )

    def notes(self, data: Rankings) -> tuple[str, ...]:
        """The report in one line, and a second if there is anything to check."""
        size = f"{counted(data.weights.sum(), 'ballot')} over {counted(len(data.items), 'item')}"
        facts = [f"read {self.source} as {self.layout}: {size}"]
        if self.columns_ignored:
            titles = [shortened(title, 30) for title in self.columns_ignored]
            facts.append(f"ignored {listing(titles, 3)}")
        # A note also has a form that is safe to share, which quotes no name from the file.
        anonymous = [f"omitted items are {self.omissions}"]
        repairs = [f"{kind} {total:,.12g}" for kind, total in self.repairs.items() if total]
        if repairs:
            anonymous.append(f"ballots repaired: {', '.join(repairs)}")
        if self.metadata.get("MODIFICATION TYPE") == "synthetic":
            anonymous.append(SIMULATED)
        facts, shareable = [*facts, *self.remarks], [f"read as {self.layout}: {size}"]
        if (data.weights != 1).any():
            taken_for, other = _WEIGHTINGS[data.weighting]
            facts.append(f"{taken_for}, which {option('weighting', other)} overrules")
            shareable.append(taken_for)
        note = Note("; ".join(facts + anonymous), "; ".join(shareable + anonymous))
        return note, *self.warning_notes
