"""The template and the recipes, run on other data with only the names changed."""

import re

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from chapters import BOOK

import mislib


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    with plt.rc_context():
        yield
    plt.close("all")


def visible(chapter, start, end):
    """Return the code that a reader sees between two phrases of a chapter."""
    text = (BOOK / f"practice/{chapter}.md").read_text("utf-8")
    part = jupytext.reads(text[text.index(start) : text.index(end)], "md:myst")
    return "\n".join(
        cell.source
        for cell in part.cells
        if cell.cell_type == "code" and "hide" not in str(cell.metadata.get("tags"))
    )


def run(code, **settings):
    for name, value in settings.items():
        names = name.replace("__", ", ")
        code, count = re.subn(
            rf"(?m)^{names} = .*", f"{names} = {value}", code, count=1
        )
        assert count, name
    exec(code, namespace := {})
    return namespace


@pytest.fixture(scope="module")
def people():
    drawn = mislib.designs.DiTragliaGarciaJimeno(beta=1).draw(2000, 0)
    names = dict(y="spend", t="snap", z="office", t_star="record")
    return drawn.rename(columns=names).assign(size=drawn.index % 5)


def write(people, coding):
    if coding == "labelled":
        labels = {"snap": {1: "Yes", 2: "No", 8: "Don't know"}}
        answers = (2 - people["snap"]).mask(
            (people.index < 90) & (people["snap"] == 0), 8
        )
        pyreadstat.write_dta(
            people.assign(snap=answers), "a.dta", variable_value_labels=labels
        )
        return "a.dta"
    if coding == "labelled 0/1":
        labels = {"snap": {0: "Not enrolled", 1: "Enrolled"}}
        pyreadstat.write_sav(people, "a.sav", variable_value_labels=labels)
        return "a.sav"
    answers = dict(enumerate(reversed(coding.split("/"))))
    people.assign(snap=people["snap"].map(answers)).to_csv("a.csv", index=False)
    return "a.csv"


@pytest.mark.parametrize(
    ("coding", "instrument"),
    [
        *(
            (coding, "office")
            for coding in ("1/0", "yes/no", "labelled", "labelled 0/1")
        ),
        ("TRUE/FALSE", None),
    ],
)
def test_the_template_needs_only_the_file_and_the_names(
    people, coding, instrument, tmp_path
):
    names = dict(FILE=write(people, coding), OUTCOME="spend", TREATMENT="snap")
    names |= dict(INSTRUMENT=instrument, CONTROLS=["size"])
    code = visible("your-data", "# Your own data", "## Exercises")
    found = run(code, **{name: repr(value) for name, value in names.items()})["found"]

    method, z = (mislib.iv, {"z": instrument}) if instrument else (mislib.ols, {})
    direct = method(people, y="spend", t="snap", controls=["size"], **z).params["beta"]
    assert found.table.at[method.__name__, "estimate"] == pytest.approx(direct)
    assert ("mr_late" in found.results) == (coding == "labelled")
    table = (tmp_path / "results/effects.tex").read_text("utf-8")
    assert f"{direct:.3f}" in table
    assert ("counted as no" in table) == (coding == "labelled")
    assert (tmp_path / "results/sensitivity.pdf").exists() == bool(instrument)


@pytest.mark.parametrize("instrument", ["office", None])
def test_the_plan_runs_alone(people, instrument):
    truthful = people.assign(snap=people["record"])
    found = run(
        visible("your-paper", "## Recipe 1", "## Recipe 2"),
        pilot=f"mislib.read_table({write(truthful, 'Yes/No')!r})",
        OUTCOME__TREATMENT="'spend', 'snap'",
        INSTRUMENT=repr(instrument),
        SIZES__CHECKS="[2000], [400]",
    )
    coverage = found["plan"].set_index("method")["coverage"]
    assert coverage.iloc[0] < 0.5 and coverage.iloc[1:].min() > 0.88


def test_the_correction_runs_alone(people, tmp_path):
    people = people.assign(checked=people["record"].sample(800, random_state=0))
    code = visible("your-paper", "## Recipe 2", "## Recipe 3")
    found = run(
        re.sub(r'data\["measured"\] = .*', "", code),
        data=f"mislib.read_table({write(people, 'yes/no')!r})",
        OUTCOME__REPORT__CHECKED="'spend', 'snap', 'checked'",
        EVERYONE="None",
        CONTROLS="'size + snap:size'",
    )
    fit = found["corrected"]
    truth = mislib.ols(people, y="spend", t="record", controls="size + record:size")
    assert abs(fit.params["beta"] - truth.params["beta"]) < 3.5 * fit.std_errors["beta"]
    table = (tmp_path / "results/regression.tex").read_text("utf-8")
    assert f"{fit.params['snap:size']:.3f}" in table


def test_the_reply_runs_alone(people, tmp_path):
    found = run(
        visible("your-paper", "## Recipe 3", "## Key ideas"),
        data=f"mislib.read_table({write(people, 'yes/no')!r})",
        MODEL="dict(y='spend', t='snap', z='office')",
    )
    cov = pd.DataFrame.cov(people[["spend", "snap", "office"]])["office"]
    assert np.isclose(found["rows"].at[0, "beta"], cov["spend"] / cov["snap"])
    kept = {path.name for path in (tmp_path / "results").iterdir()}
    assert kept == {"bounds.tex", "rates.tex", "rates.pdf"}
