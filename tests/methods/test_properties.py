"""What must hold for every estimator, on seeded random inputs."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from every_method import (
    ALL,
    CASES,
    REFUSALS,
    SHARED,
    arguments,
    baseline,
    call,
    effect,
    every_estimator,
    numbers,
    survey,
    takes,
)
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import mislib


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def test_every_public_estimator_is_listed():
    public = {
        name
        for name in mislib.__all__
        if inspect.isfunction(getattr(mislib, name)) and "data" in takes(name)
    }
    # `proxies` estimates nothing, and `compare` has its own tests below.
    assert public - {"proxies", "compare"} == set(CASES)


# Invariances


def assert_same(name, shared, data, unit=1.0, **changed):
    found = call(name, data, **arguments(name, shared) | changed)
    expected = effect(baseline(name, shared))
    assert expected.size
    np.testing.assert_allclose(effect(found, unit), expected, rtol=1e-5, atol=1e-8)


options = st.sampled_from([ALL, (), ("weights",)])
seeds = st.integers(0, 2**32 - 1)


@every_estimator
@seeded(3)
@given(shared=options, seed=seeds)
def test_row_order(name, shared, seed):
    assert_same(name, shared, survey(name).sample(frac=1, random_state=seed))


# Their draws go to the cells in the labels' order, so they have a test of their own.
GMS = ("gms_test", "robust_interval")


@pytest.mark.parametrize(
    "name", [name for name in CASES if "z" in takes(name) and name not in GMS]
)
@seeded(3)
@given(shared=options, labels=st.permutations(["far", "$5", "near"]))
def test_instrument_labels_and_their_order(name, shared, labels):
    data = survey(name)
    if not CASES[name].z_is_linear:
        assert_same(name, shared, data.assign(z=np.array(labels)[data["z"]]))
        return
    first, second = (
        call(name, data.assign(z=np.array(own)[data["z"]]), **arguments(name, shared))
        for own in (labels, ["c", "a", "b"])
    )
    np.testing.assert_allclose(effect(first), effect(second), rtol=1e-6)


@seeded(3)
@given(shared=options, order=st.permutations([0, 1, 2]))
def test_labels_change_gms_by_simulation_error_only(shared, order):
    data, draws = survey("gms_test"), 100_000
    relabelled = data.assign(z=np.array(order)[data["z"]])

    def both(name):
        options = arguments(name, shared) | dict(draws=draws)
        return (call(name, own, **options) for own in (data, relabelled))

    first, second = both("gms_test")
    # Four standard errors of a difference, doubled by Bonferroni's rule for two groups.
    assert second.pvalue == pytest.approx(first.pvalue, abs=8 * (0.5 / draws) ** 0.5)
    if "by" not in shared:  # Otherwise the draws choose the group that is shown.
        assert second.statistic == pytest.approx(first.statistic)
    first, second = (result.details for result in both("robust_interval"))
    pd.testing.assert_frame_equal(*(d.filter(like="theta1") for d in (first, second)))
    gaps = (first - second).filter(like="signal").abs()
    assert (gaps < 1.01 * CASES["robust_interval"].always["step"]).all(axis=None)


@every_estimator
@seeded(4)
@given(
    shared=options,
    unit=st.sampled_from([1.0, 1e-9, 1e9, 1e-40, 1e40]),
    origin=st.sampled_from([1e6, 0, -1e6]),
)
def test_units_and_origin_of_the_outcome(name, shared, unit, origin):
    data = survey(name)
    moved = (data[["y", "truth", "report"]] + origin) * unit
    assert_same(name, shared, data.assign(**moved), unit)


@pytest.mark.parametrize("name", [name for name in CASES if "y" in takes(name)])
@pytest.mark.parametrize("answers", [(False, True), ("No", "yes")], ids=str)
def test_booleans_and_words_mean_zero_and_one(name, answers):
    data = survey(name)
    recoded = {role: np.array(answers)[data[role]] for role in ("t", "ta", "tb")}
    # A treatment with levels has no order unless it is given one.
    words = name == "mr_late_levels" and answers[0] == "No"
    extra = dict(levels=[0, 1]) if words else {}
    assert_same(name, (), data.assign(**recoded), **extra)


@every_estimator
@seeded(3)
@given(
    shared=st.sampled_from([ALL, ("weights",)]),
    scale=st.sampled_from([1e9, 1e-9, 1e-200, 1e60]),
)
def test_scale_of_the_weights(name, shared, scale):
    assert_same(name, shared, survey(name).assign(w=survey(name)["w"] * scale))


@every_estimator
def test_a_path_gives_what_the_frame_gives(name, tmp_path):
    survey(name).to_csv(tmp_path / "survey.csv", index=False)
    assert_same(name, ALL, tmp_path / "survey.csv")


# Small frames


def numeric_column(rng, n, kind, signal):
    noisy = signal + rng.normal(0, 0.3, n)
    return {
        "noisy": noisy,
        "ties": noisy.round(),
        "copy": signal * 1.0,
        "binary": (noisy > 0.5) * 1,
        "constant": np.full(n, 0.1),
        "huge": noisy * 1e69,
        "too huge": noisy * 1e300,
        "small": noisy * 1e-65,
        "tiny": noisy * 1e-170,
        "far": noisy + 1e15,
        "outlier": np.where(np.arange(n) == 1, 1e30, noisy),
        "infinite": np.where(np.arange(n) == 1, np.inf, noisy),
    }[kind]


KINDS = ["noisy"] * 8 + ["ties", "copy", "binary"] * 3
KINDS += ["constant", "huge", "too huge", "small", "tiny", "far", "outlier", "infinite"]


def small_frame(name, seed, times=1):
    """Make a frame and a call. Most are sound enough to get past the first checks."""
    rng, case = np.random.default_rng(seed), CASES[name]

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = pick(rng.integers(8), rng.integers(61), rng.integers(40, 61), 48, 60, 60)
    row = np.arange(n := n * times)
    values = pick(*[case.z_values] * 5, 2, 2, 4, pick(1, 20))
    z = pick(row % values, row % values, rng.integers(values, size=n))
    v = pick(*[row // values % 2] * 5, rng.integers(2, size=n), z % 2)
    truth = rng.random(n) < rng.uniform(-0.1, 1.1, (values, 2))[z, v]
    t = pick(
        *[truth ^ (rng.random(n) < 0.15)] * 5, truth, z > 0, row // 12 % 2, row == 0
    )
    t, clear = t * 1, rng.random(n) < pick(0.8, 0.8, 1)
    y = numeric_column(rng, n, pick(*KINDS), pick(truth, truth, truth, t, z, 0 * z))
    weight = rng.uniform(0.5, 2, n)
    data = pd.DataFrame(
        dict(
            y=y,
            t=t,
            z=z,
            v=v,
            u=rng.integers(pick(1, 2, 2), size=n),
            ta=t * clear,
            tb=(1 - t) * clear,
            truth=y,
            report=numeric_column(rng, n, pick(*KINDS), truth),
            x=numeric_column(rng, n, pick(*KINDS), pick(0 * z, 0 * z, z, t, truth)),
            g=pick(row * 2 // max(n, 1), row * 2 // max(n, 1), 0 * row, row, z),
            w=pick(
                weight,
                weight.round() - 1,
                weight * 1e-320,
                10.0 ** rng.uniform(-8, 8, n),
                10.0 ** rng.uniform(-300, 60, n),
                np.where(row == 0, 1e20, 1),
            ),
            c=pick(row, row, row // 2, row % 2, row % 13, z, 0 * row),
        )
    )
    if rng.random() < 0.2:
        column = pick(*data)
        data[column] = data[column].mask(rng.random(n) < pick(0.1, 0.1, 1))
    data["binary"] = data["z"]
    data["checked"] = np.where(row % 5 < 3, truth, np.nan)
    shared = [key for key in SHARED if rng.random() < (0.15 if key == "by" else 0.3)]
    return data, arguments(name, shared) | pick({}, *case.variants)


def with_a_design(name, seed, data, options):
    rng, n = np.random.default_rng([seed, 1]), len(data)
    replicates = mislib.Replicates(["r0", "r1", "r2", "r3"], 1)
    designs = [
        dict(strata="s"),
        dict(strata="s", cluster="c", subset="kept"),
        dict(cluster=["c", "s"]),
        dict(errors="jackknife"),
        dict(errors="jackknife", cluster="c"),
        dict(replicates=replicates, cluster=None),
    ]
    options = options | designs[rng.integers(len(designs))]
    if "absorb" in takes(name) and rng.random() < 0.5:
        options["absorb"] = [["s"], ["s", "v"], ["c"]][rng.integers(3)]
    more = dict(s=rng.integers(rng.integers(1, 6), size=n), kept=rng.random(n) < 0.8)
    more |= dict(zip(replicates.columns, rng.choice([0, 2], (4, n)), strict=True))
    return data.assign(**more), options


def check_small_frame(name, seed, times=1, design=False):
    data, options = small_frame(name, seed, times)
    if design:
        data, options = with_a_design(name, seed, data, options)
    try:
        result = call(name, data, **options)
    except REFUSALS:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table, text = numbers(result), result.summary()
        assert "<div" in result._repr_html_()
    assert not table.isna().any(axis=None), text
    assert not {"nan", "nan,", "nan."} & set(text.split()), text
    if isinstance(result, mislib.Estimate):
        # Only an Anderson-Rubin interval can be unbounded.
        ends = ["lower", "upper"] if "Anderson-Rubin" in text else []
        assert np.isfinite(table.drop(columns=ends)).all(axis=None), text
        assert result.groups is None or result.groups.notna().all(axis=None)
    if isinstance(result, mislib.Bounds):
        assert all(low <= high for low, high in result.pieces), text
    return True


# These refuse nearly all small frames, so they get larger ones too.
HUNGRY = ("eigen_decomposition", "latent_types", "outcome_distributions")


@every_estimator
@pytest.mark.parametrize("design", [False, True], ids=["plain", "design"])
def test_a_small_frame_gives_a_result_or_a_refusal(name, design):
    frames = [(seed, 1 + design) for seed in range(15 if design else 30)]
    frames += [(seed, 20) for seed in range(30) if name in HUNGRY]
    answers = [check_small_frame(name, *frame, design) for frame in frames]
    # A method that refused everything would reach no assertion.
    assert 2 <= sum(answers) < len(answers)


# Weights


def heavy(data, rows, factor):
    return data.assign(w=data["w"].mask(data.index.isin(rows), factor))


@every_estimator
@pytest.mark.parametrize("rows, factor", [(1, 1e20), (1, 1e5), (3, 1e60)])
def test_weights_on_one_row_are_named_as_the_cause(name, rows, factor):
    data = heavy(survey(name), range(rows), factor)
    with pytest.raises(mislib.NotIdentifiedError, match="nearly all the weight"):
        call(name, data, **arguments(name, ("weights",)))


@pytest.mark.parametrize("name", [name for name in CASES if "by" in takes(name)])
def test_weights_on_one_row_of_a_light_group(name):
    data = survey(name)
    data = heavy(data, [data["g"].idxmax()], 1e5)
    data = data.assign(w=data["w"] * np.where(data["g"], 1e-9, 1))
    with pytest.raises(mislib.NotIdentifiedError, match=r"g is 1: .*nearly all"):
        call(name, data, **arguments(name, ("weights", "by")))


def test_few_effective_rows_are_doubted():
    data = heavy(survey("iv"), range(12), 1e9)
    with pytest.warns(mislib.IdentificationWarning, match="largest weights in 'w'"):
        mislib.ols(data, y="y", t="t", weights="w")


@pytest.mark.parametrize("arm", ["z", "t"])
def test_few_effective_rows_in_one_arm_are_doubted(arm):
    data = survey("eigen_decomposition")
    data = heavy(data, [data[arm].idxmax()], 1e4)
    data = data.assign(w=data["w"] * np.where(data[arm], 1e-3, 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mislib.iv(data, y="y", t="t", z="z", weights="w")
    assert any("largest weights" in str(one.message) for one in caught)


def test_ordinary_weights_and_populations_are_not_doubted():
    data = survey("iv")
    data = data.assign(w=np.random.default_rng(0).lognormal(size=len(data)))
    mislib.iv(data, y="y", t="t", z="z", weights="w", by="g")
    mislib.ols(data[:40].assign(w=3), y="y", t="t", weights="w")
    mass = np.where(data.index < 2, 1e6, 1)
    people = mislib.Population(data.assign(probability=mass / mass.sum()))
    mislib.ols(people, y="y", t="t")


# The comparison


def check_comparison(seed):
    data, options = small_frame("iv", seed)
    options.pop("lags", None)
    try:
        result = call("compare", data, **options, v="v", u="u", ta="ta", tb="tb")
    except REFUSALS:
        return False
    table = result.tidy()
    assert "<div" in result._repr_html_()
    assert "nan" not in result.summary().split()
    assert not table["reason"].astype(str).str.contains("computation failed").any()
    answered = table.index.isin(list(result.results))
    assert (table["reason"][~answered].str.len() > 0).all()
    return True


def test_a_small_frame_gives_a_comparison_or_a_refusal():
    assert 2 <= sum(map(check_comparison, range(8))) < 8


def test_a_comparison_does_not_depend_on_coding(tmp_path):
    data, options = survey("iv"), arguments("iv", ("weights",)) | dict(ta="ta", tb="tb")
    other = data.sample(frac=1, random_state=0).assign(
        y=(data["y"] + 1e6) * 100, t=data["t"].map({0: "no", 1: "Yes"}), w=data["w"] * 7
    )
    other.head(1).assign(y=-99).pipe(lambda row: pd.concat([row, other])).to_csv(
        tmp_path / "survey.csv", index=False
    )
    recoded = options | dict(y=mislib.coded("y", missing=-99))
    ends = ["estimate", "lower", "upper", "conf_lower", "conf_upper"]
    expected = call("compare", data, **options).tidy()[ends]
    found = call("compare", tmp_path / "survey.csv", **recoded).tidy()[ends]
    assert expected.notna().any(axis=1).sum() > 12
    np.testing.assert_allclose(found / 100, expected, rtol=1e-5)
