"""Each caution's advice, followed on the call that drew it.

A case is a troubled call, the caution's kind and words, and what those words say to change.
The changed call must give an answer, and no caution of that kind. Advice about reading
files, formulas and codes is followed in the tests of those parts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import mislib
from mislib import designs
from mislib.registry import METHODS

YT, YTZ = dict(y="y", t="t"), dict(y="y", t="t", z="z")
FEW, WEAK, AGAINST = "few units", "weak identification", "contradicted model"
SUSPECT = "suspect input"
JACKKNIFE = dict(errors="jackknife")
NAMES = [f"r{r}" for r in range(32)]
FAY = mislib.Replicates(NAMES, 4 / 32)
ALONE = dict(cluster="unit", strata=None, replicates=None, **JACKKNIFE)
STRATA = dict(cluster="unit", strata="stratum")


@cache
def survey(**design):
    """Return 4,000 people in 20 strata of two, with columns for each kind of trouble."""
    rng, row = np.random.default_rng(1), np.arange(4000)
    data, unit = designs.CommonGround(**design).draw(4000), row // 100
    data = data.assign(unit=unit, stratum=unit // 2, row=row, five=row < 5)
    data = data.assign(three=unit.clip(max=6) % 2 == 1, noise=rng.random(4000) < 0.5)
    data = data.assign(high=data["z"] == 2, job=rng.integers(700, size=4000))
    data = data.assign(place=rng.integers(100, size=4000), w=np.where(row < 8, 3e3, 1))
    factors = 1 + hadamard(32)[1 + unit // 2] * (-1) ** unit[:, None] / 2
    return data.join(pd.DataFrame(factors, columns=NAMES))


def changed(*formulas, **design):
    return lambda: (
        survey(**design).eval("\n".join(formulas)) if formulas else survey(**design)
    )


def judges():
    rng = np.random.default_rng(0)
    judge, error = rng.integers(0, 50, 3000), rng.standard_normal(3000)
    t = 0.08 * (judge - 25) + error + rng.standard_normal(3000) > 0
    return pd.DataFrame(dict(y=error, t=t, z=pd.Categorical(judge), judge=judge))


def crossed():
    data = survey().assign(age=lambda d: d["row"] % 8)
    return data.assign(
        y=data["y"] + np.random.default_rng(0).normal(size=40)[data["unit"]]
    )


def checked(rule):
    return lambda: survey().assign(truth=lambda d: d["t_star"].where(d.eval(rule)))


def blank(*columns):
    lost = survey().eval("t_star == 1 and place < 40")
    return lambda: survey().assign(**{c: survey()[c].mask(lost) for c in columns})


class Case(NamedTuple):
    method: str
    data: object
    call: dict
    kind: str
    words: str
    change: dict = {}  # noqa: RUF012
    instead: str | None = None
    mended: object = None


PLAIN, SMALL = changed(), changed(beta=0.02)
OFFERED = dict(y="y", t="three")
PILED = changed("y = y * (y > 0.5)")
CASES = {
    "rows": Case("ols", PLAIN, dict(y="y", t="five"), FEW, "jackknife", JACKKNIFE),
    "clusters": Case(
        "ols", PLAIN, dict(OFFERED, cluster="unit"), FEW, "jackknife", JACKKNIFE
    ),
    "strata": Case("ols", PLAIN, OFFERED | STRATA, FEW, "'unit' alone", ALONE),
    "replicates": Case(
        "ols", PLAIN, dict(OFFERED, replicates=FAY), FEW, "units alone", ALONE
    ),
    "two-way": Case(
        "ols", PLAIN, dict(OFFERED, cluster=["job", "unit"]), FEW, "'unit' alone", ALONE
    ),
    "lags": Case("ols", PLAIN, dict(YT, lags=1000), FEW, "fewer lags", dict(lags=20)),
    "weights": Case(
        "ols",
        PLAIN,
        dict(YT, weights="w"),
        FEW,
        "largest weights",
        mended=changed("w = 1"),
    ),
    "an outlier": Case(
        "ols", changed("y = y + 1e4 * (row == 0)"), YT, FEW, "outliers", mended=PLAIN
    ),
    "few errors": Case(
        "validated",
        checked("row < 12"),
        dict(YT, truth="truth"),
        FEW,
        "more data",
        mended=checked("row < 1000"),
    ),
    "dummies": Case("ols", PLAIN, dict(YT, absorb="job"), FEW, "jackknife", JACKKNIFE),
    "dummies in strata": Case(
        "ols", PLAIN, dict(YT, absorb="job", **STRATA), FEW, "no strata", ALONE
    ),
    "small groups": Case(
        "sharp_set",
        PLAIN,
        dict(YTZ, controls="C(place)"),
        FEW,
        "iv_bounds",
        instead="iv_bounds",
    ),
    "a small arm": Case(
        "iv_bounds",
        changed("z = z + 3 * (row < 12) * (z == 2)"),
        YTZ,
        FEW,
        "Merge it",
        mended=PLAIN,
    ),
    "an instrument for each cluster": Case(
        "iv",
        judges,
        dict(YTZ, cluster="judge"),
        FEW,
        "Use one instrument",
        mended=lambda: judges().assign(z=lambda d: d["judge"]),
    ),
    "untested rates": Case(
        "sensitivity",
        changed("z = z + 3 * (row % 5)"),
        YTZ,
        FEW,
        "Merge some",
        mended=PLAIN,
    ),
    "many instruments": Case(
        "iv",
        judges,
        YTZ,
        WEAK,
        "merge their values",
        mended=lambda: judges().assign(z=lambda d: pd.Categorical(d["judge"] // 10)),
    ),
    **{
        f"{name}, to {other}": Case(name, SMALL, call, WEAK, other, instead=other)
        for name, call, others in [
            ("mahajan", YTZ, ["exogenous_bounds"]),
            ("higher_moments", YTZ, ["iv_bounds", "sharp_set", "robust_interval"]),
            ("varying_rates", YTZ, ["varying_rates_interval", "exogenous_bounds"]),
        ]
        for other in others
    },
    "a pile": Case(
        "equal_variance_bounds", PILED, YTZ, AGAINST, "sharp_set", instead="sharp_set"
    ),
    "impossible rates": Case(
        "mahajan",
        lambda: designs.DiTragliaGarciaJimeno(1, 0, 0).draw(4000),
        YTZ,
        AGAINST,
        "Bounds assume less",
        instead="iv_bounds",
    ),
    "spare equations fail": Case(
        "mahajan",
        changed("y = y + 0.5 * (z == 1)"),
        YTZ,
        AGAINST,
        "restrictions are rejected",
        instead="iv_bounds",
    ),
    "no rates fit": Case(
        "robust_interval",
        changed("y = y + z * (y - t_star)"),
        YTZ,
        AGAINST,
        "equalities=None",
        dict(equalities=None),
    ),
    "unequal variances": Case(
        "equal_variance_bounds",
        changed("y = y + 2 * z * (y - t_star)"),
        YTZ,
        AGAINST,
        "sharp_set",
        instead="sharp_set",
    ),
    "groups that disagree": Case(
        "differential_bounds",
        changed("z = high != (v == 1)"),
        dict(YTZ, by="v"),
        AGAINST,
        "each group as the subset",
        dict(by=None, subset="v"),
    ),
    "uneven validation": Case(
        "validated",
        checked("place < 15 + 20 * t"),
        dict(YT, truth="truth"),
        AGAINST,
        "within=",
        dict(within="t"),
    ),
    "whole strata": Case(
        "validated",
        checked("stratum % 4 > 0"),
        dict(YT, truth="truth", absorb="stratum", cluster="place"),
        AGAINST,
        "cluster='stratum'",
        dict(cluster="stratum"),
    ),
    "crossed strata": Case(
        "ols",
        crossed,
        dict(YT, cluster="unit", strata="age"),
        SUSPECT,
        "leave out strata",
        dict(strata=None),
    ),
    "a code": Case(
        "ols",
        changed("y = y * (row > 80) - 99 * (row <= 80)"),
        YT,
        SUSPECT,
        "missing=[-99]",
        dict(y=mislib.coded("y", missing=[-99])),
    ),
    "dropped answers": Case(
        "iv",
        blank("t"),
        YTZ,
        SUSPECT,
        "unclear_as='no'",
        dict(t=mislib.coded("t", unclear_as="no")),
    ),
    "dropped proxies": Case(
        "mr_late",
        blank("ta", "tb"),
        dict(y="y", ta="ta", tb="tb", z="z"),
        SUSPECT,
        "set both to 0",
        mended=lambda: blank("ta", "tb")().fillna(0),
    ),
    "a wrong scale": Case(
        "ols",
        PLAIN,
        dict(YT, replicates=mislib.Replicates(NAMES, 1 / 32)),
        SUSPECT,
        "4/32",
        dict(replicates=FAY),
    ),
    "a stranger": Case(
        "ols",
        PLAIN,
        dict(YT, replicates=mislib.Replicates([*NAMES, "row"], 4 / 32)),
        SUSPECT,
        "take it out",
        dict(replicates=FAY),
    ),
    "one label twice": Case(
        "ols",
        lambda: survey().assign(g=np.resize(["North", "north", "south"], 4000)),
        dict(YT, controls="g"),
        SUSPECT,
        "spell them alike",
        mended=lambda: survey().assign(g=np.resize(["north", "north", "south"], 4000)),
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_advice_works(case):
    before = METHODS[case.method].run(case.data(), **case.call).cautions
    assert any(kind == case.kind and case.words in text for kind, text in before), (
        before
    )
    data, method = (case.mended or case.data)(), METHODS[case.instead or case.method]
    after = method.run(data, **case.call | case.change).cautions
    assert case.kind not in [kind for kind, _ in after], after


def test_a_weak_instrument_is_sent_to_an_interval_that_allows_for_it():
    call = dict(y="y", t="t", z="noise")
    ((kind, text),) = METHODS["iv_bounds"].run(survey(), **call).cautions
    assert kind == WEAK and "That of iv holds" in text
    assert np.isinf(METHODS["iv"].run(survey(), **call).conf_int().loc["beta"]).all()


def test_an_irrelevant_covariate_is_sent_to_the_second_proposition():
    design = designs.KasaharaShimotsu(1, 0.075, 0.175, [[0.2, 0.2], [0.7, 0.7]])
    with pytest.raises(mislib.NotIdentifiedError, match="pass proposition=2"):
        mislib.eigen_decomposition(design.population(4000), **YTZ, v="v")
    mislib.eigen_decomposition(design.population(4000), **YTZ, v="v", proposition=2)
