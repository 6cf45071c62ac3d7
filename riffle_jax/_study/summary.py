"""Means and intervals over seeds and folds."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from riffle_jax._study.config import Config

Record = dict[str, Any]


class Interval(NamedTuple):
    """A mean, and half the width of its 95% t-interval, which is NaN for a single value."""

    mean: float
    margin: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        if len(values) < 2 or not np.isfinite(values).all():
            return cls(float(np.mean(values)) if len(values) else np.nan, np.nan)
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        return cls(float(np.mean(values)), float(stats.t.ppf(0.975, len(values) - 1) * error))

    def text(self, style: str) -> str:
        margin = "" if np.isnan(self.margin) else f" ± {self.margin:{style.lstrip('+')}}"
        return "" if np.isnan(self.mean) else f"{self.mean:{style}}{margin}"


class Results:
    """The jobs' records, by model and point of the grid."""

    def __init__(self, records: list[Record]) -> None:
        self._groups: defaultdict[str, list[Record]] = defaultdict(list)
        for record in records:
            self.of(record["model"], record["grid"]).append(record)

    def of(self, model: str, point: Record) -> list[Record]:
        return self._groups[json.dumps([model, point], sort_keys=True)]

    def by_repeat(self, model: str, point: Record, field: str) -> dict[Any, float]:
        """One field of the finished jobs, by seed and fold."""
        return {
            (record["seed"], record["fold"]): -np.inf if record[field] is None else record[field]
            for record in self.of(model, point)
            if field in record
        }


def metric_of(config: Config, records: list[Record]) -> str:
    """The figure's metric, which is the training score where nothing was held out."""
    metric = config.settings["figure.y"]
    return metric if any(metric in record for record in records) else "train_log_likelihood"


def summary_table(config: Config, records: list[Record]) -> str:
    """Markdown, with each model's paired difference from the first."""
    if not config.models:
        return ""
    metric, first = metric_of(config, records), config.models[0]
    style = ".4f" if metric.endswith(("likelihood", "tau")) else ".1f"
    title = metric.replace("_", " ")
    beside = {"kendall_tau": ".3f", "parameters": ",.0f", "fit_seconds": ".1f"}
    if metric == "kendall_tau":
        beside = {"test_log_likelihood": ".4f"} | {k: v for k, v in beside.items() if k != metric}
    titles = (name.replace("_", " ") for name in beside)
    rows = [[*config.grid, "model", "jobs", title, f"against {first}", *titles]]
    results, failures = Results(records), []
    for point in config.points():
        reference = results.by_repeat(first, point, metric)
        for model in config.models:
            values, *others = (results.by_repeat(model, point, key) for key in (metric, *beside))
            paired = [values[r] - reference[r] for r in values if r in reference and model != first]
            jobs = results.of(model, point)
            errors = [record["error"] for record in jobs if "error" in record]
            failures += [f"- {_plain(model)} failed: {_plain(error)}" for error in errors]
            estimated = " (estimated)" * any(
                r.get(metric.replace("log_likelihood", "estimated")) is True for r in jobs
            )
            rows.append(
                [
                    *map(str, point.values()),
                    model,
                    f"{len(others[-1])}" + (f" ({len(errors)} failed)" if errors else ""),
                    Interval.of([*values.values()]).text(style) + estimated,
                    Interval.of(paired).text(f"+{style}"),
                    *(
                        f"{np.mean([*field.values()]):{form}}" if field else ""
                        for field, form in zip(others, beside.values(), strict=True)
                    ),
                ]
            )
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    cells = [[*map(_plain, row)] for row in zip(*columns, strict=True)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    notes = ["", "Means over seeds and folds, with 95% t-intervals. Differences are paired."]
    return "\n".join([*lines, *notes, *[""] * bool(failures), *dict.fromkeys(failures)])


def _plain(text: str) -> str:
    """Text that Markdown leaves as it is."""
    return re.sub(r"([\\`*|<>\[\]$&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))
