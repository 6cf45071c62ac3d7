"""Turning a `Doubt` into an error that offers only options with which the file does read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import TypeVar

from riffle_jax._files.errors import Doubt, ReadError, Remedy, as_flags_and_keywords
from riffle_jax._files.options import ReadOptions

Result = TypeVar("Result")

_MOST_QUESTIONS = 3  # One answer may lead to the next question.
_MOST_OFFERED = 4


def read_or_advise(read: Callable[[ReadOptions], Result], options: ReadOptions) -> Result:
    """Return `read(options)`. If that raises a `Doubt`, raise it with the remedies that work."""
    failures: list[ValueError] = []

    def working_remedies(doubt: Doubt, before: Remedy, questions: int) -> Iterator[Remedy]:
        """Read again with each remedy on top of `before`, and yield those that succeed.

        A remedy may only lead to the next doubt, whose remedies are then tried, `questions` deep.
        """
        after_more_questions = []  # These are offered last, since they need more options.
        for answer in doubt.remedies[:_MOST_OFFERED]:
            clauses = [before.when] if answer.when in before.when else [before.when, answer.when]
            remedy = Remedy(before.options | answer.options, " and ".join(filter(None, clauses)))
            if "markers" in answer.options:  # Add to the markers given so far, and keep those.
                earlier = before.options.get("markers", options.markers)
                remedy.options["markers"] = {**earlier, **answer.options["markers"]}
            if remedy.options == before.options:
                continue
            try:
                read(replace(options, **remedy.options))
            except ValueError as error:  # Also raised by options that exclude each other.
                failures.append(error)
                if isinstance(error, Doubt) and questions > 1:
                    after_more_questions.append(working_remedies(error, remedy, questions - 1))
            else:
                yield remedy
        yield from chain(*after_more_questions)

    try:
        return read(options)
    except Doubt as doubt:
        working = islice(working_remedies(doubt, Remedy({}), _MOST_QUESTIONS), _MOST_OFFERED)
        offers = {as_flags_and_keywords(remedy.options): remedy.when for remedy in working}
        sentences = [str(doubt)]
        if offers:
            ways = (f"{flags} if {when}" if when else flags for flags, when in offers.items())
            sentences.append(f"Use {', or '.join(ways)}")
        # Mention what stopped the last attempt, unless it opens like the doubt itself.
        elif failures and str(last := failures[-1]).split()[:3] != str(doubt).split()[:3]:
            at = f" on line {last.line}" if isinstance(last, ReadError) and last.line else ""
            sentences.append(
                f"No option was found to settle it, as there is a further fault{at}: {last}"
            )
        if doubt.otherwise or not offers:
            otherwise = doubt.otherwise or "mend the file"
            sentences.append(
                f"Otherwise, {otherwise}" if offers else otherwise[0].upper() + otherwise[1:]
            )
        raise doubt.reworded(". ".join(sentences), doubt.line) from None
