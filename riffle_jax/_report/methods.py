"""The note of methods, for a reader who will never run the program."""

from collections.abc import Iterator

from riffle_jax._base.draws import HALF
from riffle_jax._base.notes import SIMULATED, Note
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import has_survey_weights
from riffle_jax._models.distribution import Distribution, layout_of, ties_of
from riffle_jax._models.privacy import LEAST_PEOPLE


def of_the_data(data: Rankings) -> Iterator[str]:
    """Only what is safe to share: a reader's note may quote any cell or title of a file."""
    for note in data.notes:
        if isinstance(note, Note):
            yield _sentence(f"the file was {note.shareable}")
        elif SIMULATED in note:
            yield _sentence(SIMULATED)
    if has_survey_weights(data):
        yield "Survey weights say how much each person matters, and do not make the sample larger."


def of_the_model(model: Distribution, has_effects: bool, replicates: int) -> Iterator[str]:
    n_trees = len(layout_of(model).hierarchies)
    kind = "a hierarchical" if n_trees == 1 else f"a mixture of {n_trees} hierarchical"
    noun = "model" if n_trees == 1 else "models"
    yield (
        f"The model is {kind} riffle-independent {noun} (Huang, Kapoor and "
        "Guestrin, 2011). A ballot's probability is that of all the complete rankings that agree "
        "with it, which assumes that why people stop or tie has nothing to do with their ranking."
    )
    if ties_of(model) == HALF:
        yield "It was fitted with each tied pair as half a win each way."
    if has_effects:
        yield (
            "Effects are from a rank-ordered logit (Beggs, Cardell and Hausman, 1981), fitted by "
            "maximum likelihood to the people with no missing value. Their errors are a sandwich "
            "over people or clusters, corrected for a small sample."
        )
    if replicates:
        yield (
            f"The leaderboard's intervals are from {replicates:,} refits, each with a random "
            "weight on every person or cluster (Rubin's Bayesian bootstrap, 1981)."
        )
    if model.covariates:
        yield f"No category of under {LEAST_PEOPLE} people is named."


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."
