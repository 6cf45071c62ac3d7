"""Participatory budgets in Pabulib's format: the tables META, PROJECTS and VOTES in one file."""

import re
from dataclasses import replace

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.name_lists import Ranking, ballots_from_names, ranking_by_score
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import EMPTY, Grid
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.tables.voters import VoterColumns
from riffle_jax._files.vocabulary import Vocabulary, number_of, without_point_zero

_SECTIONS = ("META", "PROJECTS", "VOTES")
_APPROVALS, _POINTS = ("approval", "choose-1"), ("cumulative", "scoring")
_ALLOWED = ("sheet", "separator", "id", "covariates")
_OPENING = re.compile(r'^\W*META\W*?\n\W*key[" ]*([;,\t|])', re.I | re.M)


def pabulib_separator(text: str) -> str | None:
    """The separator of a Pabulib file, or None. A guess would be misled by the commas in votes."""
    return match[1] if (match := _OPENING.search(text[:4096])) else None


def is_pabulib(grid: Grid) -> bool:
    firsts = [grid.texts[code].upper() for code in grid.codes[:8, 0]]
    return "META" in firsts and "KEY" in firsts


def read_pabulib(grid: Grid, options: ReadOptions, report: Report) -> Ballots:
    """A ballot for each voter, over all the projects."""
    report.layout = "pabulib"
    if unused := [name for name in options.for_tables() if name not in _ALLOWED]:
        raise ReadError(f"a Pabulib file says how to read it. Leave out {' and '.join(unused)}")
    meta, projects, votes = sections_of(grid, options)
    settings = {key.lower(): value for _, (key, value) in meta.rows(_columns(meta, "key", "value"))}
    kind = settings.get("vote_type", "").lower()
    if kind not in (kinds := (*_APPROVALS, "ordinal", *_POINTS)):
        raise ReadError(f"its vote_type is {quoted(kind)}. It must be one of {listing(kinds)}")
    names = _names(projects)
    # A project that a ballot does not list has the default score.
    default = _number(settings.get("default_score") or "0") if kind == "scoring" else 0.0

    def ranking_in(cells: tuple[str, ...]) -> Ranking:
        chosen, *rest = (
            [without_point_zero(p.strip()) for p in c.split(",") if p.strip()] for c in cells
        )
        if undeclared := [project for project in chosen if project not in names]:
            raise ReadError(f"{quoted(undeclared[0])} is not the id of a project. Correct it")
        if kind not in _POINTS:
            return [chosen] if kind in _APPROVALS else [[project] for project in chosen]
        if len(rest[0]) != len(chosen):
            raise ReadError("the vote and its points differ in length. Give each project its own")
        scored = [*zip(chosen, map(_number, rest[0]), strict=True)]
        if options.unranked == "unknown":
            return ranking_by_score(scored)
        if all(points >= default for _, points in scored):
            return ranking_by_score(
                (project, points) for project, points in scored if points > default
            )
        return ranking_by_score(
            scored + [(project, default) for project in names.keys() - set(chosen)]
        )

    used = _columns(votes, "vote", *["points"] * (kind in _POINTS))
    voter_columns = VoterColumns.of(votes, options, report)
    votes.report_columns(used, report, voter_columns.columns)
    report.remarks.append(f"its vote_type is {kind}")
    report.has_scores = kind in _POINTS
    report.categories = ["Yes"] if kind in _APPROVALS else []
    promised = number_of(settings.get("num_votes", ""))
    report.check_total(promised, len(votes.lines))
    weights = np.ones(len(votes.lines))
    ballots = ballots_from_names(votes.rows(used), ranking_in, weights, options, report, names)
    return voter_columns.attached(replace(ballots, items=[*names.values()]), votes, options, report)


def sections_of(grid: Grid, options: ReadOptions) -> list[InputTable]:
    """The tables META, PROJECTS and VOTES."""
    vocabulary = Vocabulary(options.markers)
    if (
        "None" in grid.texts and vocabulary.user_meaning("None") != "literal"
    ):  # pabutools writes this for a missing field.
        is_missing = grid.codes == grid.texts.index("None")
        grid = replace(grid, codes=np.where(is_missing, EMPTY, grid.codes))
    alone = np.flatnonzero(~grid.codes[:, 1:].any(axis=1))
    titles = [(grid.texts[grid.codes[row, 0]].upper(), row) for row in alone.tolist()]
    starts = [row for title, row in titles if title in _SECTIONS]
    sections = tuple(title for title, _ in titles if title in _SECTIONS)
    if sections != _SECTIONS or starts[-1] + 1 == len(grid.lines):
        raise ReadError("a Pabulib file has META, PROJECTS and VOTES, once each. Get a whole copy")
    tables = []
    for start, stop in zip(starts, [*starts[1:], len(grid.lines)], strict=True):
        body = slice(start + 2, stop)
        columns = [
            Column(index + 1, (name,), "", name, grid.codes[body, index], grid.texts, vocabulary)
            for index, name in enumerate(grid.row(start + 1))
        ]
        tables.append(InputTable(columns, grid.texts, grid.lines[body]))
    return tables


def _columns(table: InputTable, *names: str) -> list[Column]:
    by_name = {column.name.lower(): column for column in reversed(table.columns)}
    if missing := [name for name in names if name not in by_name]:
        raise ReadError(f"a Pabulib file of its kind needs the column {missing[0]!r}. Add it")
    return [by_name[name] for name in names]


def _names(projects: InputTable) -> dict[str, str]:
    """Each project's name by its id. One that has no name goes by its id."""
    named = any(column.name.lower() == "name" for column in projects.columns)
    columns = _columns(projects, "project_id", "name" if named else "project_id")
    names: dict[str, str] = {}
    for line, (project, name) in projects.rows(columns):
        if not project or without_point_zero(project) in names:
            raise ReadError(f"the project id {quoted(project)} is empty or taken. Mend it", line)
        names[without_point_zero(project)] = name or project
    return names


def _number(text: str) -> float:
    if (number := number_of(text)) is None:
        raise ReadError(f"{quoted(text)} is not a number of points. Correct it")
    return number
