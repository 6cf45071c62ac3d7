"""`riffle-jax sample`: draw rankings from a model."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from riffle_jax._base.rankings import Rankings
from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, note, show_json
from riffle_jax._cli.reading import REPEAT_HELP, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._files.limits import check_shape
from riffle_jax._files.report import Report
from riffle_jax._files.write import check_output, write_from


@with_reading_options
def sample(
    model_file: shared.ModelFile,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="A .csv or PrefLib (.soc) file.")
    ],
    count: Annotated[int, typer.Option("-n", min=1, metavar="N", help="How many to draw.")] = 1000,
    given: Annotated[
        str, typer.Option(metavar="RANKING", help='Complete this observation, such as "A|B".')
    ] = "",
    like: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help=f"Stop, tie and omit as these ballots do. {REPEAT_HELP}"),
    ] = None,
    seed: shared.Seed = 0,
    json: JsonFlag = False,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Write simulated rankings, drawn exactly from a model: full ones, or like those in a file."""
    if not like:
        read.refuse_flags("--like FILE")
    check_output(output)
    check_replaceable(output, "these rankings", force, model_file, *like or ())
    import jax

    from riffle_jax import simulate

    model = shared.open_model(model_file)
    check_shape(count, len(model.items))
    template = read.with_report(like, model.items)[0] if like else None
    if given:
        tiers = Rankings.parse([given], model.items).tiers[0]
        if model.log_prob(tiers) == -np.inf:
            raise ValueError(f"the model gives {given!r} a probability of zero")
        model = model.condition(tiers)
    source = Report("", metadata={"MODIFICATION TYPE": "synthetic"})
    drawn = simulate(jax.random.key(seed), model, count, template)
    write_from(source, drawn, output, force)
    note(f"wrote {count:,} simulated rankings to {output}")
    if json:
        show_json({"items": model.items, "ballots": count, "output": str(output)})
