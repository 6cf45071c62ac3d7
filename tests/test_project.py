"""The docs' examples run, and imports point down."""

import ast
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from jaxtyping import Float

import riffle_jax as rj
from tests import shapes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(ROOT.glob("riffle_jax/_*/**/*.py"))
LAYERS = [
    "_base",
    "_core",
    "_models",
    "_heads _lists",
    "_search _regression",
    "_learning",
    "_statistics",
    "_storage",
    "_files _baselines",
    "_plots",
    "_report _study",
    "_cli",
]
# Below storage, nothing knows of a file, a terminal or a plot.
OUTSIDE_WORLD = {"matplotlib", "typer", "rich", "pathlib", "os", "sys", "python_calamine"}


def layer_of(package):
    return next(number for number, names in enumerate(LAYERS) if package in names.split())


def test_imports_point_down():
    assert len(SOURCES) > 50
    for path in SOURCES:
        layer = layer_of(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                for first, *rest in (name.split(".") for name in names):
                    if first == "riffle_jax" and rest:
                        assert layer_of(rest[0]) <= layer, path
                    if layer < layer_of("_storage"):
                        assert first not in OUTSIDE_WORLD and (first != "riffle_jax" or rest), path


def test_no_module_reads_the_private_names_of_another():
    for path in SOURCES:
        nodes = [*ast.walk(ast.parse(path.read_text("utf-8")))]
        reads = [n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Load)]
        defined = {
            getattr(n, key, None) for n in {*nodes} - {*reads} for key in ("id", "name", "attr")
        }
        foreign = {n.attr for n in reads if ast.unparse(n.value) not in ("self", "cls")} - defined
        foreign |= {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names}
        private = {name for name in foreign if re.match("_[^_]", name)}
        assert private <= {"_replace", "_make", "_fields", "_asdict"}, path


def test_examples_in_docstrings_and_the_shapes_in_annotations():
    subprocess.run([sys.executable, "-m", "tests.shapes"], cwd=ROOT, check=True)


def test_a_wrong_shape_is_caught():
    @shapes.checked
    def halve(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return values[::2]

    assert halve(np.ones(1)) == 1
    with pytest.raises(TypeError, match="return is float64"):
        halve(np.ones(4))


def test_every_public_callable_is_documented_by_its_real_arguments():
    public = runpy.run_path(str(ROOT / "docs" / "generate.py"))["public"]()
    callables = {name: value for name, value in public if callable(value)}
    assert len(callables) > 60
    for name, value in callables.items():
        text, parameters = inspect.getdoc(value), inspect.signature(value).parameters
        described = re.findall(
            r"^    (\w+): ", re.split("Returns:|Raises:|Attributes:", text)[0], re.M
        )
        assert text and {*described} <= {*parameters}, name


def blocks(page):
    return re.findall(r"^```(python|console|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_examples_in_the_docs(page, request, command, monkeypatch, tmp_path):
    """Python blocks share a namespace. A TOML block is saved as the file that its comment names."""
    if any("dataset:" in code for _, code in blocks(page)):
        monkeypatch.setenv("RIFFLE_JAX_DATA", str(request.getfixturevalue("real_data")))
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        else:
            for line, shown in re.findall(r"^\$ riffle-jax (.*)\n((?:[^$].*\n|\n)*)", code, re.M):
                status, output, notes = command(*shlex.split(line))
                assert not status, notes
                assert all(row in output for row in shown.splitlines() if row != "..."), output


def test_links_lead_somewhere():
    links = [
        (p, *link)
        for p in PAGES
        for link in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", p.read_text("utf-8"))
    ]
    assert links
    for page, path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), (page, path)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
            ], page


def test_the_demo_finds_its_hierarchy(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["demo.py"])
    demo = runpy.run_path(str(ROOT / "experiments" / "demo.py"))
    demo["main"](tmp_path)
    assert rj.load(tmp_path / "simulated.rj").hierarchy == rj.Hierarchy(demo["FOODS"], demo["TREE"])
    assert (tmp_path / "report.html").exists()
