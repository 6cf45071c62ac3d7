"""Simulated ballots of every kind, under awkward names, read back from every layout.

The result is the same ballots, or a refusal that names options which give them.
"""

import json
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

import riffle_jax as rj
from tests.files.test_resaved import delimited

PLAIN = ["Oak", "Elm", "Fir", "Yew", "Ash", "Bay", "Box Elder", "Lime", "Zoë", "Al Roy", "Teak"]
AWKWARD = [
    *("Education", "Weight", "Location", "Age", "Income", "Time", "Status", "Style", "Ward"),
    *("Position", "Price", "Value", "Rank", "Score", "Winner", "Best", "Choice", "Left", "Home"),
    *("First", "Team", "Vote", "Name", "Total", "Option 1", "Plan B", "Proposal #207", "A-B"),
    *("Smith, Jo", "R&D", "Pay > 9", "Dune (1984)", "Ann [Green]", "Why not?", "1984", "O'Neil"),
]
KINDS = ("full", "top", "cut", "ties", "ratings", "approvals", "subsets", "pairs")
STRICT = ("full", "top", "cut", "subsets")


class Sample(NamedTuple):
    """`marks` are ranks from 1, or ratings or approvals, with 0 for an item that has none."""

    kind: str
    names: list[str]
    marks: np.ndarray

    def orders(self):
        return [[self.names[i] for i in row.argsort() if row[i]] for row in self.marks]


def simulated(kind, random):
    n_items, n_rows = random.integers(4, 9), random.choice([12, 30, 100])
    n_awkward = random.integers(0, 4)
    names = [
        *random.choice(AWKWARD, n_awkward, False),
        *random.choice(PLAIN, n_items - n_awkward, False),
    ]
    names = [str(name) for name in random.permutation(names)]
    appeal = random.choice([0.3, 1]) * random.normal(size=n_items)
    appeal = appeal + random.gumbel(size=(n_rows, n_items))
    if kind == "ratings":
        top = random.choice([3, 5, 7, 10])
        return Sample(kind, names, np.clip(np.round((appeal + 2) * top / 5), 1, top).astype(int))
    if kind == "approvals":
        return Sample(kind, names, (appeal > 0.5).astype(int))
    length = {"top": 3, "subsets": 3, "pairs": 2, "cut": random.integers(1, n_items, (n_rows, 1))}
    length = length.get(kind, n_items)
    if kind in ("subsets", "pairs"):
        appeal[random.random(appeal.shape).argsort().argsort() >= length] = -np.inf
    appeal = appeal.round() if kind == "ties" else appeal
    ranks = 1 + (appeal[:, None] > appeal[:, :, None]).sum(axis=2)
    return Sample(kind, names, np.where(ranks <= length, ranks, 0))


def cells(sample):
    return np.where((sample.marks > 0) | (sample.kind == "approvals"), sample.marks, "").tolist()


def padded(orders):
    width = max(map(len, orders))
    return width, [order + [""] * (width - len(order)) for order in orders]


def item_columns(sample):
    return sample.names, cells(sample)


def form(sample):
    verb = {"ratings": "How would you rate these places?", "approvals": "Which will do?"}
    return [f"{verb.get(sample.kind, 'Rank these')} [{n}]" for n in sample.names], cells(sample)


def item_rows(sample):
    header = ["Candidate", *(f"Judge {n}" for n in range(1, len(sample.marks) + 1))]
    return header, [[name, *row] for name, *row in zip(sample.names, *cells(sample), strict=True)]


def long(sample):
    rows = [
        [f"v{voter}", name, mark]
        for voter, row in enumerate(cells(sample))
        for name, mark in zip(sample.names, row, strict=True)
        if mark
    ]
    return ["voter", "item", "score" if sample.kind in ("ratings", "approvals") else "rank"], rows


def rank_columns(sample):
    width, rows = padded(sample.orders())
    return [f"Choice {n + 1}" for n in range(width)], rows


def one_cell(sample):
    return ["Ranking"], [[";".join(order)] for order in sample.orders()]


def json_cell(sample):
    return ["Ranking"], [[json.dumps(order)] for order in sample.orders()]


def mark_grid(sample):
    ranks = range(1, sample.marks.max() + 1)
    header = [f"{name}({rank})" for rank in ranks for name in sample.names]
    return header, np.hstack([sample.marks == rank for rank in ranks]).astype(int).tolist()


def shown_items(sample):
    header = [f"{what}{n}" for what in ("item", "rank") for n in (1, 2, 3)]
    return header, [[*sorted(o), *(o.index(n) + 1 for n in sorted(o))] for o in sample.orders()]


def best_worst(sample):
    header = ["item_a", "item_b", "item_c", "best", "worst"]
    return header, [[*sorted(order), order[0], order[-1]] for order in sample.orders()]


def winners(sample):
    return ["winner", "loser"], sample.orders()


def sides(sample):
    rows = [[*sorted(o), "left" if o == sorted(o) else "right"] for o in sample.orders()]
    return ["left", "right", "winner"], rows


LAYOUTS = {
    item_columns: KINDS[:-1],
    form: KINDS[:-1],
    long: KINDS[:-1],
    item_rows: ("full", "cut", "ties"),
    rank_columns: STRICT,
    one_cell: STRICT,
    json_cell: STRICT,
    mark_grid: STRICT,
    shown_items: ("subsets",),
    best_worst: ("subsets",),
    winners: ("pairs",),
    sides: ("pairs",),
}
FORMS = [(layout, kind) for layout, kinds in LAYOUTS.items() for kind in kinds]


def preferences(names, tiers):
    """Who beats whom on each row. An item that nobody lists is in no file of names."""
    return [
        {
            (a, b)
            for a, x in zip(names, row, strict=True)
            for b, y in zip(names, row, strict=True)
            if 0 <= x < y
        }
        for row in tiers.tolist()
    ]


def is_same(data, sample, weights, lists_names):
    marks = sample.marks
    omitted = -1 if sample.kind in ("subsets", "pairs") else 99
    are_scores = sample.kind in ("ratings", "approvals")
    tiers = marks.max() - marks if are_scores else np.where(marks > 0, marks, omitted)
    # A column that nobody marks has only its heading to show that it is an item.
    listed = marks.any(axis=0) | [
        n in data.items or (n in PLAIN and not lists_names) for n in sample.names
    ]
    names = [name for name, is_listed in zip(sample.names, listed, strict=True) if is_listed]
    return (
        sorted(data.items) == sorted(names)
        and data.weights.tolist() == weights
        and preferences(data.items, data.tiers) == preferences(names, tiers[:, listed])
    )


def outcome(layout, kind, seed, path):
    """Whether one file is "read", "asked" about with the right answer on offer, or "wrong"."""
    random = np.random.default_rng([seed, FORMS.index((layout, kind))])
    sample = simulated(kind, random)
    header, rows = layout(sample)
    weights = [1] * len(sample.marks)
    if layout not in (long, item_rows):
        if random.random() < 0.5:
            header, rows = ["id", *header], [[n, *row] for n, row in enumerate(rows, 1)]
        if random.random() < 0.3:
            header, rows = [*header, "years"], [[*row, random.integers(25, 80)] for row in rows]
        if random.random() < 0.3:
            weights = random.integers(1, 6, len(rows)).tolist()
            header, rows = [*header, "count"], [[*r, w] for r, w in zip(rows, weights, strict=True)]
    path.write_text(delimited([header, *rows]), encoding="utf-8")
    # No file says which end of bare ratings is best, and a few subsets look like a top k.
    options = {"best": "high"} if (layout, kind) == (item_columns, "ratings") else {}
    options |= {"unranked": "unknown"} if kind == "subsets" else {}
    lists_names = layout not in (item_columns, form, item_rows, mark_grid) and kind != "approvals"
    try:
        return (
            "read" if is_same(rj.read(path, **options), sample, weights, lists_names) else "wrong"
        )
    except ValueError as error:
        calls = re.findall(r"\(Python: (\w+=[^)].*?)\)(?= if |, or |\. |$)", str(error))
    readings = (rj.read(path, **options | eval(f"dict({call})")) for call in calls)
    return "asked" if any(is_same(r, sample, weights, lists_names) for r in readings) else "wrong"


def test_every_file_reads_back_or_names_the_options_that_do(tmp_path):
    outcomes = {
        (layout.__name__, kind, seed): outcome(layout, kind, seed, tmp_path / "ballots.csv")
        for layout, kind in FORMS
        for seed in range(12)
    }
    assert [key for key, result in outcomes.items() if result == "wrong"] == []
    assert Counter(outcomes.values())["asked"] < len(outcomes) / 100
