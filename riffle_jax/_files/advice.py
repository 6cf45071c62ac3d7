"""A refusal offers only options with which the file has been read, and has passed every check."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import TypeVar

from riffle_jax._files.errors import Doubt, ReadError, Remedy, spelled
from riffle_jax._files.options import Options

Result = TypeVar("Result")

_MOST_QUESTIONS = 3  # One answer may lead to the next question.
_MOST_OFFERED = 4


def advised(read: Callable[[Options], Result], options: Options) -> Result:
    """The reading, or an error in which a doubt has become advice."""
    failures: list[ValueError] = []

    def working(doubt: Doubt, before: Remedy, questions: int) -> Iterator[Remedy]:
        further = []  # Answers that settle it come before those that lead to another question.
        for answer in doubt.remedies[:_MOST_OFFERED]:
            clauses = [before.when] if answer.when in before.when else [before.when, answer.when]
            remedy = Remedy(before.options | answer.options, " and ".join(filter(None, clauses)))
            if "markers" in answer.options:  # They add up.
                earlier = before.options.get("markers", options.markers)
                remedy.options["markers"] = {**earlier, **answer.options["markers"]}
            if remedy.options == before.options:
                continue
            try:
                read(replace(options, **remedy.options))
            except ValueError as error:  # Options may also clash.
                failures.append(error)
                if isinstance(error, Doubt) and questions > 1:
                    further.append(working(error, remedy, questions - 1))
            else:
                yield remedy
        yield from chain(*further)

    try:
        return read(options)
    except Doubt as doubt:
        tried = islice(working(doubt, Remedy({}), _MOST_QUESTIONS), _MOST_OFFERED)
        offers = {spelled(remedy.options): remedy.when for remedy in tried}
        sentences = [str(doubt)]
        if offers:
            ways = (f"{typed} if {when}" if when else typed for typed, when in offers.items())
            sentences.append(f"Use {', or '.join(ways)}")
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
