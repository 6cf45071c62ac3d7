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
        """One field of the finished jobs, by seed and fold. JSON's null stands for -inf."""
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
    other_columns = {"kendall_tau": ".3f", "parameters": ",.0f", "fit_seconds": ".1f"}
    if metric == "kendall_tau":
        del other_columns[metric]
        other_columns = {"test_log_likelihood": ".4f"} | other_columns
    titles = (name.replace("_", " ") for name in other_columns)
    rows = [[*config.grid, "model", "jobs", title, f"against {first}", *titles]]
    results, failures = Results(records), []
    for point in config.points():
        reference = results.by_repeat(first, point, metric)
        for model in config.models:
            values, *others = (
                results.by_repeat(model, point, key) for key in (metric, *other_columns)
            )
            paired = [values[r] - reference[r] for r in values if r in reference and model != first]
            jobs = results.of(model, point)
            errors = [record["error"] for record in jobs if "error" in record]
            n_done = len(jobs) - len(errors)
            failures += [
                f"- {_escape_markdown(model)} failed: {_escape_markdown(error)}" for error in errors
            ]
            flag = metric.replace("log_likelihood", "estimated")
            estimated = " (estimated)" if any(record.get(flag) is True for record in jobs) else ""
            rows.append(
                [
                    *map(str, point.values()),
                    model,
                    f"{n_done} ({len(errors)} failed)" if errors else f"{n_done}",
                    Interval.of([*values.values()]).text(style) + estimated,
                    Interval.of(paired).text(f"+{style}"),
                    *(
                        f"{np.mean([*field.values()]):{form}}" if field else ""
                        for field, form in zip(others, other_columns.values(), strict=True)
                    ),
                ]
            )
    lines = _markdown_table(rows)
    lines += ["", "Means over seeds and folds, with 95% t-intervals. Differences are paired."]
    if failures:
        lines += ["", *dict.fromkeys(failures)]
    return "\n".join(lines)


def _markdown_table(rows: list[list[str]]) -> list[str]:
    """The first row is the header. A column with nothing under its title is left out."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    cells = [[*map(_escape_markdown, row)] for row in zip(*columns, strict=True)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*|<>\[\]$&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))
