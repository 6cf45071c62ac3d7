"""A refusal offers only options with which the file has been read, and has passed every check."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import islice

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import Doubt, ReadError, Remedy, spelled
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

Reading = Callable[[Options, Report], Ballots]

_MOST_QUESTIONS = 3  # One answer may lead to the next question.
_MOST_OFFERED = 4


def advised(read: Reading, options: Options, report: Report) -> Ballots:
    """The ballots, or an error in which a doubt has become advice."""
    fresh = deepcopy(report)
    failures: list[ValueError] = []

    def working(doubt: Doubt, before: Remedy, questions: int) -> Iterator[Remedy]:
        for own in doubt.remedies[:_MOST_OFFERED]:
            clauses = [before.when] if own.when in before.when else [before.when, own.when]
            remedy = Remedy(before.options | own.options, " and ".join(filter(None, clauses)))
            if "markers" in own.options:  # They add up.
                earlier = before.options.get("markers", options.markers)
                remedy.options["markers"] = {**earlier, **own.options["markers"]}
            if remedy.options == before.options:
                continue
            try:
                read(replace(options, **remedy.options), deepcopy(fresh))
            except ValueError as error:  # Options may also clash.
                failures.append(error)
                if isinstance(error, Doubt) and questions > 1:
                    yield from working(error, remedy, questions - 1)
            else:
                yield remedy

    try:
        return read(options, report)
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
        raise ReadError(". ".join(sentences), doubt.line) from None
