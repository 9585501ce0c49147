"""What a lecturer relies on: routes that work, checks that bite, and sources to follow."""

import re

import numpy as np
import pytest
import yaml
from chapters import BOOK, cells
from pybtex.database import parse_file

import mislib

PAGES = {path: path.read_text("utf-8") for path in BOOK.glob("**/*.md")}
INSTRUCTORS = PAGES[BOOK / "instructors.md"]
PLANS = dict(re.findall(r"(?s)\(plan-([\w-]+)\)=\n(.*?\*\*Set\*\*[^\n]*)", INSTRUCTORS))
WORKS = parse_file(BOOK / "references.bib").entries
SETUP, *PROBLEMS = (source for source, _ in cells("problems"))


def plans_in(text):
    return re.findall(r"<plan-([\w-]+)>", text)


def test_no_class_assumes_one_that_its_route_has_not_had():
    routes = re.findall(r"(?m)(?:^\d+\. .*\n)+", INSTRUCTORS)
    assert [len(plans_in(route)) for route in routes] == [2, 6, 12]
    for route in map(plans_in, routes):
        for place, plan in enumerate(route):
            assert set(plans_in(PLANS[plan])) <= set(route[:place]), plan


@pytest.mark.parametrize("plan", PLANS)
def test_a_plan_fills_its_class_and_sets_a_problem(plan):
    assert sum(map(int, re.findall(r" \((\d+)\)", PLANS[plan]))) == 80
    assert "**Assumes**" in PLANS[plan] and "<problem-" in PLANS[plan]


@pytest.mark.parametrize("k", range(len(PROBLEMS) // 2))
def test_a_problem_is_blank_and_its_check_tells_right_from_wrong(k, capsys):
    exec("\n".join([SETUP, *PROBLEMS[2 * k : 2 * k + 2]]), found := {})
    assert capsys.readouterr().out == "Not attempted yet.\n"

    # No solution is kept anywhere, so take the truths from the check's own cases.
    check, calls = found["check"], []
    exec(
        PROBLEMS[2 * k + 1], found | {"check": lambda _, *a, **k: calls.append((a, k))}
    )
    (((cases,), options),) = calls
    truths = [np.asarray(truth, float) for _, truth in cases]
    assert np.isfinite(truths).all()
    check(lambda *_, left=iter(truths): next(left), cases, **options)  # noqa: B008
    assert capsys.readouterr().out.startswith("Right in all")
    for wrong in (iter(1.1 * np.array(truths)), iter([truths[0]] * len(truths))):
        with pytest.raises(AssertionError, match="The truth is"):
            check(lambda *_, left=wrong: next(left), cases, **options)


def test_each_of_the_seven_questions_leads_to_one_call_that_runs():
    text = PAGES[BOOK / "practice/which-method.md"]
    ladder = text[text.index("## Seven questions") : text.index("Some answers leave")]
    calls = re.findall(r"(?m)^ *`(mislib\..*)`$", ladder)
    assert len(calls) == len(re.findall(r"(?m)^\d\. ", ladder)) + 1 == 8
    data = mislib.designs.CommonGround().draw(20_000)
    data["truth"] = data["t_star"].head(2000)
    for call in calls:
        result = eval(call, {"mislib": mislib, "data": data})
        lower, upper = result.conf_int(0.999).loc["beta"]
        assert lower < 1 < upper, call


def test_every_work_in_the_bibliography_is_cited_and_sorted():
    cited = re.findall(r"\{cite:[tp]\}`(.+?)`", "".join(PAGES.values()))
    assert set(",".join(cited).split(",")) == set(WORKS)
    assert {work.fields["keywords"] for work in WORKS.values()} == {
        "read",
        "quoted",
        "other",
    }


NAMED = re.compile(r"([A-Z][\w-]+)(?: and co-?authors| et al\.)?\s\((\d{4})[a-z]?\b")


def test_no_chapter_names_a_work_without_citing_it():
    chapters = [text for path, text in PAGES.items() if path.name != "notes.md"]
    assert NAMED.findall("".join(chapters)) == []


def test_every_work_that_a_docstring_or_a_note_names_is_listed():
    files = [*(BOOK.parent / "mislib").rglob("*.py"), BOOK / "reference/notes.md"]
    named = set(NAMED.findall("".join(path.read_text("utf-8") for path in files)))
    listed = {
        (person.last_names[-1].replace(r"{\'i}", "í"), work.fields["year"][:4])
        for work in WORKS.values()
        for person in work.persons["author"]
    }
    assert len(named) > 5
    assert named - listed == set()


def test_each_part_ends_with_further_reading():
    parts = yaml.safe_load((BOOK.parent / "_toc.yml").read_text("utf-8"))["parts"]
    for part in filter(lambda part: part.get("numbered"), parts):
        text = PAGES[BOOK.parent / f"{part['chapters'][-1]['file']}.md"]
        heading, _, last = text.rpartition("\n## ")[2].partition("\n")
        assert heading == f"Further reading for Part {part['caption'].split('.')[0]}"
        assert last.count("{cite:") >= 4
