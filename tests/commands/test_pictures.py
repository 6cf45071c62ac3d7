"""Plots show the model's numbers, and names stay text."""

import io

import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

import riffle_jax as rj
from riffle_jax import plots
from riffle_jax._plots import style
from tests import oracle

ITEMS = ["<b>bold", "$5 or $^10", "Ó Súilleabháin", "<script>document.title='x'</script>"]
HIERARCHY = rj.Hierarchy(ITEMS, (set(ITEMS[:2]), set(ITEMS[2:])))
EVERY = oracle.rankings(4)


@pytest.fixture(scope="module")
def model():
    return rj.RiffleModel.from_logits(np.sin(np.arange(10) ** 2), HIERARCHY, "table")


def drawn(plot, *arguments):
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    assert plot(*arguments, ax=ax) is ax
    figure.savefig(io.BytesIO(), dpi=30)  # A name read as mathematics would raise here.
    return ax


def rows_of(ax):
    return [
        [name[:9] for name in ITEMS].index(label.get_text()[:9]) for label in ax.get_yticklabels()
    ]


def test_plots_hold_the_enumerated_chances(model):
    probs = np.exp(np.asarray(model.log_prob(EVERY), float))
    ax = drawn(plots.rank_marginals, model)
    np.testing.assert_allclose(
        ax.images[0].get_array(), oracle.rank_marginals(probs, 4)[rows_of(ax)], atol=1e-5
    )
    ax = drawn(plots.pairwise_marginals, model)
    expected = oracle.pairwise_marginals(probs, 4)[np.ix_(rows_of(ax), rows_of(ax))]
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), expected, atol=1e-5)
    ax = drawn(plots.posterior, model, [1, 1, 0, 1])
    expected = oracle.posterior(probs, [1, 1, 0, 1]) @ EVERY + 1
    np.testing.assert_allclose(ax.lines[1].get_xdata(), expected[rows_of(ax)], atol=1e-4)
    sides = [oracle.interleaving(ranking, [2, 3], [0, 1]) for ranking in EVERY]
    after_one = [probs[[s.startswith(prefix) for s in sides]].sum() for prefix in ("AA", "A")]
    shown = drawn(plots.interleaving, model, ITEMS[2:]).images[0].get_array()
    assert shown[1, 0] == pytest.approx(after_one[0] / after_one[1], abs=1e-5)


def test_misfit_shows_only_for_a_wrong_model(model):
    data = rj.Rankings(ITEMS, EVERY, 1e4 * np.exp(model.log_prob(EVERY)))
    ballots, predicted = (
        line.get_xdata() for line in drawn(plots.first_choices, model, data).lines
    )
    np.testing.assert_allclose(ballots, predicted, atol=1e-5)
    right, wrong = (
        abs(drawn(plots.second_choices, m, data).images[0].get_array()).max()
        for m in (model, rj.RiffleModel.uniform(HIERARCHY))
    )
    assert right < 1e-5 < 0.05 < wrong


def test_trees_blocs_and_fits(model):
    ax = drawn(plots.hierarchy, HIERARCHY, {frozenset(ITEMS[:2]): 0.75})
    assert ([text.get_text() for text in ax.texts], sorted(rows_of(ax))) == (["75%"], [0, 1, 2, 3])
    mixture = rj.RiffleMixture.of([model, rj.RiffleModel.uniform(HIERARCHY, "table")], [1, 3])
    np.testing.assert_allclose(
        drawn(plots.blocs, mixture).images[0].get_array()[:, 0], 0.25, atol=1e-5
    )
    result = rj.fit(rj.Rankings(ITEMS, EVERY[:5]), HIERARCHY)
    np.testing.assert_array_equal(
        drawn(plots.course, result).lines[0].get_ydata(), result.log_likelihoods
    )


def test_a_missing_glyph_names_the_font_to_install(monkeypatch):
    bundled = [font for font in font_manager.fontManager.ttflist if font.name == "DejaVu Sans"]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    with pytest.warns(UserWarning, match="Install Noto Sans CJK"):
        plots.hierarchy(rj.Hierarchy(["寿司", "b"], ("寿司", "b")), ax=Figure().subplots())


def test_saving_does_not_repeat_the_warning_for_each_glyph():
    (figure := Figure((1, 1))).suptitle("寿司")
    style.save_figure(figure, io.BytesIO(), "png")  # Warnings are errors in tests.
