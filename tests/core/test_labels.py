"""Users' labels stay text in HTML, plots, LaTeX, Markdown and CSV, and stay apart."""

import csv
import io
import re
import warnings
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.backends.backend_agg import RendererAgg

import mislib

LABELS = ["a$b$_\\x", "_<i>&amp;</i>|50%\\$ *a* [b](c)\n\t`d` ~^#{"]
TAGS = {"div", "b", "small", "p", "table", "thead", "tbody", "tr", "th", "td"}
TAGS |= {"details", "summary", "em"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def squeezed(text):
    return " ".join(text.split())


def comparison(label):
    data = mislib.designs.DiTragliaGarciaJimeno().draw(500).rename(columns={"y": label})
    found = mislib.compare(data, y=label, t="t", z="z", methods=["iv", "lewbel"])
    return replace(found, table=found.table.assign(diagnostics=label), notes=(label,))


def result(kind, label):
    if kind == "compare":
        return comparison(label)
    data = mislib.designs.KasaharaShimotsu(alpha0=(0.15, 0.2)).draw(50_000)
    data[label] = np.arange(len(data)) % 2
    columns = dict(y="y", t="t", z="z")
    if kind in ("iv", "sharp_set"):
        return getattr(mislib, kind)(data, **columns, by=label)
    if kind == "curve's axis":
        data[label] = np.linspace(0, 1, len(data))
        return mislib.eigen_decomposition(
            data, **columns, v="v", at={label: [0.4, 0.6]}
        )
    data = data.assign(**{label: data["v"]}, x=np.linspace(0, 1, len(data)))
    return mislib.eigen_decomposition(data, **columns, v=label, at={"x": [0.4, 0.6]})


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize(
    "kind", ["compare", "iv", "sharp_set", "curve's axis", "curve's legend"]
)
def test_plots_and_html(kind, label, monkeypatch):
    found, drawn = result(kind, label), []

    def record(self, gc, x, y, s, prop, angle, ismath=False, mtext=None):
        drawn.append((squeezed(s), ismath))

    monkeypatch.setattr(RendererAgg, "draw_text", record)
    figure = found.plot().figure
    figure.canvas.draw()
    plt.close(figure)
    assert any(squeezed(label) in text and not math for text, math in drawn)
    html = found._repr_html_()
    assert set(Page(html).tags) <= TAGS
    assert label.split()[0] in Page(html).text
    assert "mathjax_ignore" in html


@pytest.mark.parametrize("label", LABELS)
def test_markdown_renders_the_label(label):
    text = comparison(label).to_markdown()
    page = Page(MarkdownIt("commonmark").enable("table").render(text))
    assert set(page.tags) <= TAGS
    assert page.tags.count("td") == 2 * 5 and page.tags.count("em") == 1  # One heading.
    assert page.text.count(squeezed(label)) == 2  # The title and the note.
    assert not re.search(r"(?<!\\)\$", text)


@pytest.mark.parametrize("label", LABELS)
def test_latex_has_no_live_character(label):
    title = comparison(label).to_latex().splitlines()[1]
    title = title.removeprefix(r"\noindent Effect of t on ")
    title = title.removesuffix(r"\par\smallskip")
    words = dict(backslash="\\", asciitilde="~", asciicircum="^", less="<")
    words |= dict(greater=">", bar="|", asciigrave="`")
    escape = re.compile(r"\\text(\w+)\{\}|\\([&%$#_{}])")
    assert not set(escape.sub("", title)) & set("\\&%$#_{}~^<>|")
    assert escape.sub(lambda m: m[2] or words[m[1]], title) == squeezed(label)


@pytest.mark.parametrize("label", ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", '=",\n"'])
def test_csv_holds_no_formula(label):
    rows = list(csv.DictReader(io.StringIO(comparison(label).to_csv())))
    assert [row["diagnostics"] for row in rows] == ["'" + label.replace("\n", " ")] * 2
    assert float(rows[0]["estimate"]) > 0


# Values that print alike

YTZ = dict(y="y", t="t", z="z")


def cycle(data, values):
    return pd.Series(values, dtype=object).to_numpy()[
        np.arange(len(data)) % len(values)
    ]


@pytest.mark.parametrize(
    "columns, expected",
    [
        (dict(g=[1, "1", "a"]), {"1", "'1'", "a"}),
        (dict(g=[1, "1", "'1'"]), {"1", "'1''", "'1'"}),
        (dict(g=[True, "True", 2.5]), {"True", "'True'", "2.5"}),
        (
            dict(g=["a, b", "a", "d, e"], h=["c", "b, c", "f"]),
            {"'a, b', 'c'", "'a', 'b, c'", "d, e, f"},
        ),
        (dict(g=[1, "1", 2], h=[0, 0, 0]), {"1, 0", "'1', 0", "2, 0"}),
    ],
)
def test_groups_that_print_alike_are_not_lost(survey, columns, expected):
    data = survey.assign(**{name: cycle(survey, v) for name, v in columns.items()})
    data["k"] = np.arange(len(data)) % 3
    found, plain = (mislib.iv(data, **YTZ, by=by) for by in (list(columns), "k"))
    assert set(found.groups.index.unique(0)) == expected
    assert found.groups.xs("beta", level=1)["share"].sum() == pytest.approx(1)
    np.testing.assert_allclose(found.tidy(), plain.tidy(), atol=1e-10)
    found, plain = (mislib.iv_bounds(data, **YTZ, by=by) for by in (list(columns), "k"))
    assert (found.lower, found.upper) == pytest.approx((plain.lower, plain.upper))


@pytest.mark.parametrize("controls", [["g"], "C(g)", "g + x"])
def test_dummies_that_print_alike_are_not_lost(survey, controls):
    alike, plain = (
        mislib.iv(
            survey.assign(g=pd.Categorical(cycle(survey, values), values)),
            **YTZ,
            controls=controls,
        ).params
        for values in ([0, 1, "1"], ["a", "b", "c"])
    )
    assert alike.index.is_unique
    np.testing.assert_allclose(alike, plain)


def test_an_instrument_value_has_one_name_in_every_group():
    data = mislib.designs.HaiderStephens().draw(200_000)
    z, g = data["z"].factorize(sort=True)[0], np.arange(len(data)) % 2

    def names(first, second):
        values = np.array([[first, *"bcdefg"], [second, *"bcdefg"]], dtype=object)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mislib.IdentificationWarning)
            fit = mislib.varying_rates(data.assign(z=values[g, z], g=g), **YTZ, by="g")
        return set(fit.groups.index.unique(1)), len(fit.params)

    (alike, averaged), (_, expected) = names(1, "1"), names("a", "A")
    assert {"alpha0[z=1]", "alpha0[z='1']", "alpha0[z=b]"} <= alike
    assert averaged == expected
