"""`--bootstrap` and `--cluster`: how firm a model's findings are."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._cli.output import show

if TYPE_CHECKING:
    from riffle_jax._models.distribution import Distribution
    from riffle_jax._statistics.bootstrap import Bootstrap

Cluster = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="Rows that share its value, such as a judge, go together."),
]


class Uncertainty(NamedTuple):
    intervals: "Bootstrap"
    support: dict[frozenset[str], float]  # For each subtree, the share of refits that have it.

    def fields(self) -> dict[str, Any]:
        shares = self.support.items()
        return {
            "support": [{"items": sorted(names), "share": share} for names, share in shares],
            "rank_marginals": self.intervals.rank_marginals.tolist(),
            "pairwise_marginals": self.intervals.pairwise_marginals.tolist(),
            "leaderboard": [line._asdict() for line in self.intervals.leaderboard],
        }

    def show_leaderboard(self, model: "Distribution") -> None:
        from riffle_jax._statistics.leaderboard import DIFFERENCE

        first = np.asarray(model.rank_marginals())[:, 0]
        show("\nthe leaderboard, by expected rank, with 95% intervals")
        show(f"{'place':<16}{'expected rank':<25}{'chance of being first':<26}item")
        for line in self.intervals.leaderboard:
            item = model.items.index(line.item)
            place = "{:<4}({} to {})".format(line.place, *line.place_interval)
            rank = "{:5.2f} ({:.2f} to {:.2f})".format(
                line.expected_rank, *line.expected_rank_interval
            )
            ends = self.intervals.rank_marginals[:, item, 0]
            chance = "{:5.1%} ({:.1%} to {:.1%})".format(first[item], *ends)
            show(f"{place:<16}{rank:<25}{chance:<26}{line.item}")
        show(textwrap.fill(DIFFERENCE, 100))


def check_replicates(count: int, cluster: str | None, has_effects: bool) -> None:
    if count == 1:
        raise ValueError(f"--bootstrap needs at least 2 refits, not {count}")
    if cluster is not None and not (count or has_effects):
        raise ValueError(
            "--cluster is for intervals, so it needs --bootstrap N, or one tree with --covariates"
        )


def resample(
    model: "Distribution",
    data: Rankings,
    count: int,
    clusters: Values | None,
    seed: int,
    progress: Callable[[str], None],
) -> Uncertainty | None:
    """From `count` refits, or None if none was asked for."""
    from riffle_jax._statistics.bootstrap import bootstrap, support_of

    if not count:
        return None
    refits = bootstrap(model, data, count, seed, clusters=clusters, progress=progress)
    return Uncertainty(refits, support_of(refits, progress))
