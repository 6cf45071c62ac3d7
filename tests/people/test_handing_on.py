"""A model's file and its report give nobody away, and Python writes the command's report."""

import json
import re
import zipfile

import numpy as np
import pytest

import riffle_jax as rj

SECRETS = ["Zoro", "Müller", "987654", "103", "Confidential", "remark"]


@pytest.fixture
def file(tmp_path):
    """One rich old person has a faith of their own, and answered six times."""
    rng, lines = np.random.default_rng(0), ["Confidential: Müller's poll", ""]
    lines.append("person,faith,age,income,remark,1st,2nd,3rd")
    for person in [0] * 6 + [*range(1, 200)]:
        faith, age, income = ["Jain", "Sikh"][person % 2], 20 + person % 50, 500 * (person + 1)
        about = ("Zoro", 103, 987654, "Müller") if person == 0 else (faith, age, income, "")
        lines.append(",".join(map(str, [person, *about, *rng.permutation([*"abc"])])))
    (path := tmp_path / "poll.csv").write_bytes("\n".join(lines).encode("cp1252"))
    return path


def text_of(page):
    return re.sub("<[^>]*>", " ", page.read_text("utf-8").split("<body>")[1])


@pytest.mark.parametrize("blocs", [1, 2])
@pytest.mark.usefixtures("few_tries")
def test_nobody_is_given_away(command, file, tmp_path, blocs):
    flags, model = ["--id", "person", "--covariates", "faith,age,income"], tmp_path / "model"
    status, _, notes = command("fit", file, *flags, "--components", blocs, "-o", model)
    assert not status and "no category of under 5 people" in notes
    assert not command("report", model, "--data", file, *flags, "-o", tmp_path / "page.html")[0]
    header, page = (
        zipfile.ZipFile(model).read("model.json").decode(),
        text_of(tmp_path / "page.html"),
    )
    faith, age, income = json.loads(header)["covariates"]
    assert faith["categories"] == ["Jain", "Sikh"] and "Zoro" not in header
    assert age["bounds"] == pytest.approx([20.4, 75.8])
    assert 1000 < income["bounds"][0] < income["bounds"][1] < 100_000
    assert "Jain" in page and not [
        word for word in SECRETS if re.search(rf"(?<![.\d]){word}", page)
    ]
    assert "200 people in 205 rows" in page
    assert not re.search(r"\w_\w|\(\)", page.split("Methods")[1])


def test_python_writes_the_commands_report(command, tmp_path):
    rng = np.random.default_rng(0)
    tiers = rng.random((80, 3)).argsort(1)
    rj.write(
        rj.Rankings([*"abc"], tiers, covariates={"age": rng.random(80)}), tmp_path / "poll.csv"
    )
    data = rj.read(tmp_path / "poll.csv")
    rj.save(result := rj.fit(data, covariates="age"), tmp_path / "model")
    flags = "--data", tmp_path / "poll.csv", "--covariates", "age", "--bootstrap", 5
    assert not command("report", tmp_path / "model", *flags, "-o", tmp_path / "one.html")[0]
    spread = rj.bootstrap(result.model, data, 5)
    for model in (result, result.model):
        rj.report(model, data, tmp_path / "other.html", bootstrap=spread, title="poll.csv")
        assert text_of(tmp_path / "other.html") == text_of(tmp_path / "one.html")
    page = (tmp_path / "one.html").read_text()
    assert page.count('class="axis"') == page.count('class="bars"') == 3
    with pytest.raises(ValueError, match="has none"):
        rj.report(result, data, tmp_path / "other.html", covariates="age")
