"""Ordinary slips in survey work are named, and their well-behaved twins stay silent."""

import numpy as np
import pandas as pd
import pytest

import mislib

YT, DESIGN = dict(y="y", t="t"), dict(strata="stratum", cluster="unit")


def pairs(units, seed=0):
    rng, unit = np.random.default_rng(seed), np.arange(50 * units) // 50
    z, true = rng.integers(2, size=len(unit)), rng.random(len(unit))
    true = true < 0.2 + 0.5 * z
    t = true ^ (rng.random(len(unit)) < 0.15)
    y = true + rng.normal(size=len(unit))
    return pd.DataFrame(
        dict(y=y, t=t, z=z, true=true * 1.0, unit=unit, stratum=unit // 2)
    )


def test_a_lonely_stratum_stops_only_a_call_that_uses_it():
    data = pairs(61)
    here = data["stratum"] < 30
    right = mislib.ols(data[here], **YT, **DESIGN)
    for fit in (
        mislib.ols(data.assign(here=here), **YT, **DESIGN, subset="here"),
        mislib.ols(data.assign(y=data["y"].where(here)), **YT, **DESIGN),
        mislib.ols(data.assign(w=here * 1), **YT, **DESIGN, weights="w"),
    ):
        pd.testing.assert_frame_equal(fit.tidy(), right.tidy())
    with pytest.raises(mislib.DataError, match="is '30', the stratum has one"):
        mislib.ols(data, **YT, **DESIGN)


@pytest.mark.parametrize(
    ("kinds", "name"), [("yt", "w"), ("ytz", "people"), (["y", "t", "unit"], "Freq")]
)
@pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")
def test_counts_as_weights_are_named_and_the_cure_works(kinds, name):
    people = pairs(10).assign(y=lambda d: (d["y"] > 0.5) * 1)
    data = people.groupby(list(kinds)).size().rename(name).reset_index()
    with pytest.warns(mislib.SuspectInputWarning, match="look like counts") as caught:
        mislib.ols(data, **YT, weights=name)
    cure = str(caught[0].message).split("pass ")[1].removesuffix(" and no weights.")
    found, right = (mislib.ols(frame, **YT) for frame in (eval(cure), people))
    pd.testing.assert_frame_equal(found.tidy(), right.tidy())


@pytest.mark.parametrize("controls", [None, ["unit", "z"], ["x"]])
def test_whole_sampling_weights_are_not_counts(controls):
    data = pairs(4).assign(x=lambda d: d["y"], y=lambda d: (d["y"] > 0.5) * 1)
    data["w"] = np.random.default_rng(0).integers(50, 150, len(data))
    assert not mislib.ols(data, **YT, weights="w", controls=controls).cautions


@pytest.mark.parametrize("size", [1e6, 1e8, 1e11])
@pytest.mark.parametrize("method", [mislib.iv, mislib.iv_bounds])
def test_fixed_effects_of_any_size_leave_the_effect(size, method):
    data = pairs(20).assign(other=lambda d: d.index % 7)
    shifted = data.assign(
        y=data["y"] + size * ((data["unit"] == 0) + data["other"] / 9)
    )
    found = method(shifted, **YT, z="z", absorb=["unit", "other"]).tidy().iloc[0]
    right = method(data, **YT, z="z", controls="C(unit) + C(other)").tidy().iloc[0]
    np.testing.assert_allclose(found[:4], right[:4], 1e-4)


def test_strata_that_were_validated_whole():
    data, rng = pairs(160), np.random.default_rng(0)

    def validated(column, count, **options):
        seen = data[column].isin(rng.choice(data[column].unique(), count, False))
        truth = data["true"].where(seen)
        return mislib.validated(
            data.assign(truth=truth), **YT, truth="truth", **options
        )

    whole = validated("stratum", 24, **DESIGN)
    assert "clustered by 'stratum'" in whole.report.covariance and not whole.cautions
    assert not validated("unit", 48, **DESIGN).cautions


def test_a_wrong_chance_of_validation_is_not_blamed_on_the_controls():
    data = pairs(100)
    data["truth"] = data["true"].where(data.index % 10 == 0, 0)
    with (
        pytest.warns(mislib.FewUnitsWarning),
        pytest.warns(mislib.ContradictedModelWarning, match=r"100\.0% .* Check prob"),
    ):
        mislib.validated(data, **YT, truth="truth", probability=0.1)
