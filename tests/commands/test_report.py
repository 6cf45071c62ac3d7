"""The report. Each figure of the ballots is counted again here, a ballot at a time."""

import html
import os
import re
import shutil
import subprocess
from collections import Counter
from itertools import permutations

import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._base.short_names import short_names
from tests import oracle

ITEMS = ["<b>bold", "שלום עולם", "寿司", "<script>document.title='x'</script>"]
HIERARCHY = rj.Hierarchy(ITEMS, (set(ITEMS[:2]), set(ITEMS[2:])))
EVERY = oracle.rankings(4)


@pytest.fixture(scope="module")
def model():
    return rj.RiffleModel.from_logits(np.sin(np.arange(10) ** 2), HIERARCHY, "table")


@pytest.fixture
def report(command, tmp_path):
    def page(model, data=None):
        rj.save(model, tmp_path / "model")
        flags = []
        if data is not None:
            rj.write(data, file := tmp_path / "<i>.csv")
            flags = ["--data", file]
        status, _, notes = command(
            "report", tmp_path / "model", *flags, "-o", tmp_path / "page.html"
        )
        assert not status, notes
        return (tmp_path / "page.html").read_text("utf-8")

    return page


def words(markup):
    return " ".join(
        html.unescape(re.sub("</[bi]>", " ", re.sub("<(?!/[bi]>)[^>]*>", "", markup))).split()
    )


def cells_of(page, name):
    """A table's cells, by the titles of their row and their column."""
    head, *rows = (
        [*map(words, re.findall("<t[hd][ >].*?</t[hd]>", row))]
        for row in re.findall("<tr>(.*?)</tr>", re.search(f'id="{name}">(.*?)</table>', page)[1])
    )
    return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


def drawn(model, sizes, rows=400):
    """Ballots from the model, each cut to tiers of one of these sizes."""
    rng, probs = np.random.default_rng(0), np.exp(np.asarray(model.log_prob(EVERY), float))
    ranks = EVERY[rng.choice(len(EVERY), rows, p=probs / probs.sum())]
    ends = [np.cumsum(sizes[choice]) for choice in rng.integers(len(sizes), size=rows)]
    return np.array([end.searchsorted(row, "right") for end, row in zip(ends, ranks, strict=True)])


def tiers_of(ballot):
    return [[i for i in range(4) if ballot[i] == tier] for tier in sorted(set(ballot) - {-1})]


def assert_percent(cell, share):
    assert float(cell.split()[0].rstrip("%†")) == pytest.approx(
        100 * share, abs=0.051 if "%" in cell else 0.501
    )


def assert_head_to_head(page, ballots):
    grid = cells_of(page, "head-to-head")
    for i, j in permutations(range(4), 2):
        won, lost = (sum(0 <= row[a] < row[b] for row in ballots) for a, b in ((i, j), (j, i)))
        assert_percent(grid[ITEMS[i]][ITEMS[j]], won / (won + lost))


def test_rankings(model, report):
    ballots = drawn(model, [[1, 3]] * 3 + [[1, 1, 2], [1, 1, 1, 1]] * 3 + [[4], [1, 2, 1]])
    page = report(model, rj.Rankings(ITEMS, ballots))
    answers = [tiers for tiers in map(tiers_of, ballots) if len(tiers) > 1]
    assert f"the {len(answers)} ballots with an answer. Another {400 - len(answers)}" in page
    assert "all within sampling noise" in page
    firsts, moves, ranks = (
        cells_of(page, name) for name in ("first-choices", "transfers", "ranks")
    )
    probs = np.exp(np.asarray(model.log_prob(EVERY), float))
    for item, name in enumerate(ITEMS):
        led = [tiers for tiers in answers if tiers[0] == [item]]
        assert firsts[name]["put first"] == moves[name]["ballots"] == str(len(led))
        assert_percent(firsts[name]["share"], len(led) / len(answers))
        assert_percent(firsts[name]["model"], oracle.rank_marginals(probs, 4)[item, 0])
        ends = {2: "a tie", 3: "nobody"}
        seconds = Counter(ends.get(len(tiers[1]), ITEMS[tiers[1][0]]) for tiers in led)
        for second in {*ITEMS, *ends.values()} - {name}:
            assert_percent(moves[name][second], seconds[second] / len(led))
        for rank in range(4):
            held = [
                t[0]
                for a in answers
                for n, t in enumerate(a)
                if len(t) == 1 and sum(map(len, a[:n])) == rank
            ]
            assert_percent(ranks[name][str(rank + 1)], held.count(item) / len(held))
    lengths = Counter(str(4 - len(a[-1]) * (len(a[-1]) > 1)) for a in answers)
    assert {k: int(row["ballots"]) for k, row in cells_of(page, "lengths").items()} == lengths
    assert_head_to_head(page, ballots)
    answered = ballots[ballots.any(1)]
    agree = [(np.diff(row[EVERY.argsort(1)]) >= 0).all(1) for row in answered]
    stated = float(re.search(r"per ballot is (\S+),", page)[1])
    assert stated == pytest.approx(np.log(agree @ probs).mean(), abs=6e-4)

    outside = ("<b>bold", "<i>.", "<script", "http:", "https:", "src=", "url(", "/tmp", "pytest-")
    assert not [markup for markup in outside if markup in page]
    assert page.index("What people said") < page.index("What the model adds")
    wrong = report(rj.RiffleModel.uniform(HIERARCHY, "table"), rj.Rankings(ITEMS, ballots))
    assert "by more than sampling noise" in wrong
    assert "--components auto" in wrong
    assert "25.0%†" in [row["model"] for row in cells_of(wrong, "first-choices").values()]


def test_the_shuffle_is_shown_by_example_and_then_in_full(model, report):
    page = report(model)
    section = words(page[page.index("How two branches are shuffled") : page.index("Methods")])
    assert section.index(ITEMS[3]) < section.index("If they start") < section.index("two packs")
    probs = np.exp(np.asarray(model.log_prob(EVERY), float))
    sides = [oracle.interleaving(ranking, [0, 1], [2, 3]) for ranking in EVERY]
    grid, stated = cells_of(page, "shuffle"), re.findall(r"(\d+%)\.", section)
    for start, said in zip(("", "A", "B"), stated, strict=True):
        given, then_a = (
            probs[[s.startswith(p) for s in sides]].sum() for p in (start, start + "A")
        )
        cell = grid[f"{start.count('A')} of A"][f"{start.count('B')} of B"]
        assert said == cell == f"{then_a / given:.0%}"
    pair = words(report(rj.RiffleModel.mallows(ITEMS[:2], 1.0)))
    assert "branch A is 73%" in pair and "If they start" not in pair


def test_approvals(model, report):
    ballots = drawn(model, [[1, 3], [2, 2], [3, 1]])
    weights = np.arange(400) % 3
    page = report(model, rj.Rankings(ITEMS, ballots, weights))
    probs, rates = (
        np.exp(np.asarray(model.log_prob(EVERY), float)),
        cells_of(page, "approval-rates"),
    )
    for item, name in enumerate(ITEMS):
        count = sum(w for w, row in zip(weights, ballots, strict=True) if row[item] == 0)
        assert rates[name]["approve"] == str(count)
        assert_percent(rates[name]["share"], count / weights.sum())
        expected = [probs[EVERY[:, item] < (row == 0).sum()].sum() for row in ballots]
        assert_percent(rates[name]["model"], np.average(expected, weights=weights))
    assert "Transfers" not in page
    shares = report(model, rj.Rankings(ITEMS, ballots, weights / weights.sum()))
    assert (
        f"{np.count_nonzero(weights)} people in 400 rows" in shares and "sums of weights" in shares
    )


def test_approving_of_all_is_an_answer(model, command, tmp_path):
    lines = ["1,1,1,1"] * 5 + ["1,0,1,0"] * 3 + ["0,1,1,0"] * 2 + [",,,"]
    rows = [f"{number},{line}" for number, line in enumerate(lines)]
    (file := tmp_path / "poll.csv").write_text(
        "\n".join([",".join(["id", *ITEMS]), *rows]), "utf-8"
    )
    rj.save(model, tmp_path / "model")
    assert not command("report", tmp_path / "model", "--data", file, "-o", tmp_path / "p.html")[0]
    page = (tmp_path / "p.html").read_text("utf-8")
    shares = [cells_of(page, "approval-rates")[name]["share"] for name in ITEMS]
    assert shares == ["80.0%", "70.0%", "100.0%", "50.0%"]
    assert "the 10 ballots with an answer. Another 1 " in page


@pytest.mark.parametrize("hidden", [1, 2], ids=["subsets with ties", "pairs"])
def test_wins(hidden, model, report):
    ballots = drawn(model, [[1, 1, 1, 1], [2, 2]])
    ballots[np.random.default_rng(1).random(ballots.shape).argsort(1) < hidden] = -1
    page = report(model, rj.Rankings(ITEMS, ballots))
    for name, shown in cells_of(page, "wins").items():
        item = ITEMS.index(name)
        met = [(row[item], row[other]) for row in ballots for other in {*range(4)} - {item}]
        signs = Counter(np.sign(rival - tier) for tier, rival in met if min(tier, rival) >= 0)
        assert [int(shown[key]) for key in ("won", "ties", "out of")] == [
            signs[1],
            signs[0],
            signs[1] + signs[-1],
        ]
        assert_percent(shown["share"], signs[1] / (signs[1] + signs[-1]))
        assert not shown["model"].endswith("†")
    assert_head_to_head(page, ballots)


def test_blocs_without_ballots(report):
    blocs = [rj.RiffleModel.mallows(ITEMS, [3.0 * sign, 0, 0]) for sign in (1, -1)]
    mixture = rj.RiffleMixture.of(blocs, [3, 1])
    page = words(report(rj.FitResult(mixture, np.zeros(1), (), "", agreement=0.61)))
    assert "every figure on this page is from the model" in page
    assert f"Bloc 1, 75.0% in the model. Warmer to {ITEMS[0]}" in page
    assert re.search(
        f"Bloc 2, 25.0% in the model. Warmer to [^.]*.[^.]*; cooler to {ITEMS[0]}", page
    )
    assert "61.0% of ballots in the same blocs. That is low" in page
    assert "not in this model file" in report(mixture)


def test_a_tall_tree_is_drawn_whole_in_strips_that_fit_a_page(report):
    items = [f"item {number}" for number in range(45)]
    page = report(rj.RiffleModel.mallows(items, np.ones(44)))
    strips = re.findall(r'class="tree"><svg height="(\d+)">(.*?)</svg><ol>(.*?)</ol>', page)
    assert sorted(re.findall(r"item \d+", "".join(labels for *_, labels in strips))) == sorted(
        items
    )
    leaving = set()
    for height, lines, labels in strips:
        ends = re.findall(r'x1="(\S+)%" y1="(\S+)" x2="(\S+)%" y2="(\d+)"', lines)
        x1, y1, x2, y2 = np.array(ends, float).T
        assert int(height) == 24 * labels.count("<li>") <= 600
        assert sorted(y2[(x2 == 100) & (y1 == y2)]) == [*range(12, int(height), 24)]
        assert set(x1[(x1 == x2) & (y1 == 0)]) == leaving
        leaving = set(x1[(x1 == x2) & (y2 == int(height))])
    assert not leaving


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (
            ["The Long Saga: Part I The Way Round", "The Long Saga: Part II Home"],
            ["Part I The Way Round", "Part II Home"],
        ),
        ([f"Please rank these foods for us [{x}]" for x in "AB"] + ["Other"], ["A", "B", "Other"]),
        (
            [f"How much do you care for {x} as a main course?" for x in ("fish", "figs")],
            ["fish", "figs"],
        ),
        (
            [
                f"以下の食べ物を好きな順に並べてください。とても大切な質問です【{x}】"
                for x in ("寿司", "天丼")
            ],
            ["寿司", "天丼"],
        ),
        (["Green Party one", "Green Party two"], ["Green Party one", "Green Party two"]),
    ],
)
def test_long_names_are_cut_to_what_differs(names, short):
    assert short_names(names) == short


def test_short_names_stay_distinct():
    names = [f"{'a' * 30} {x} {'z' * 30}" for x in "12"] + ["b", "c", "a\tb", "a b"]
    assert len(set(short_names(names))) == len(names)


def test_in_a_browser(model, report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    report(model, rj.Rankings(ITEMS, drawn(model, [[1, 3], [1, 1, 2]])))
    flags = ["--headless", "--disable-background-networking", "--dump-dom", "--no-proxy-server"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    assert "<title>How 4 items" in dom
    assert {*cells_of(dom, "first-choices")} == {*ITEMS}
    assert "<script" not in dom
