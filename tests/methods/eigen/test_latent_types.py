import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

import mislib
from mislib import DataError, IdentificationWarning, NotIdentifiedError
from mislib.core.quantiles import quantile_cuts
from mislib.designs import LatentTypes
from mislib.methods.eigen import latent_likelihood as search
from mislib.methods.eigen.latent_likelihood import Mixture, deviance, em, polish

COLUMNS = dict(y="y", t="t", z="z", v="v", u="u")
# For fits that put some probability at zero, as nearly every small sample does.
fragile = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")


def fit(data, **options):
    return mislib.latent_types(data, **COLUMNS | options)


@pytest.fixture(scope="module")
def data():
    return LatentTypes(cluster_size=10).draw(12_000)


def truths(people, names):
    """Compute each named parameter from the hidden columns."""
    frame = people.frame
    column = {name: frame[name].to_numpy() for name in frame}
    mass = column["probability"]

    def event(text, hidden):
        chosen = np.ones(len(mass), bool)
        for name, value in re.findall(r"(\w)=(\d)", text):
            chosen &= column[name + "_star" * (hidden and name in "ut")] == int(value)
        return chosen

    def mean(values, given):
        return np.average(values[given], weights=mass[given])

    take_up = people.frame.assign(treated=mass * column["t_star"])
    take_up = take_up.groupby(["u_star", "v", "z"])[["treated", "probability"]].sum()
    moved = (take_up["treated"] / take_up["probability"]).unstack().diff(axis=1)[1]
    moved = moved.unstack().to_numpy()[column["u_star"], column["v"]]
    for name in names:
        kind, _, inside = name.rstrip("]").partition("[")
        left, _, right = inside.rpartition("|")
        given = event(right, True)
        if kind in ("share", "report"):
            yield mean(event(left, kind == "share"), given)
        elif kind == "cdf":
            yield mean(column["y"] <= float(left[3:]) + 1e-4, given)
        elif kind == "intercept":
            yield mean(column["y"], given & (column["t_star"] == 0))
        elif kind == "late":
            yield mean(column["effect"] * moved, given) / mean(moved, given)
        else:
            among = {"tt": column["t_star"] == 1, "tut": column["t_star"] == 0}
            yield mean(column["effect"], given & among.get(kind, True))


@pytest.mark.parametrize(
    ("design", "partition"),
    [
        (LatentTypes(), None),
        (LatentTypes(noise=1.0, imbalance=0.4), 4),
        (LatentTypes(alpha0=(0, 0), accuracy=1), [-50, 0.6, 1.2, 2.3, 3.3, 4.1]),
        (LatentTypes(types=3), None),
    ],
)
def test_a_population_gives_every_parameter(design, partition):
    people = design.population()
    # Rounding makes equal outcomes equal to the last bit, as a cut's name assumes.
    people = people.assign(y=people.frame["y"].round(10))
    found = fit(people, partition=partition).params
    expected = list(truths(people, found.index))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_the_averages_weight_types_that_differ_in_everything():
    people = LatentTypes().population()
    # Any change in the states' shares keeps the model, and this one breaks its symmetry.
    frame = people.frame
    mass = frame["probability"] * frame.eval("1 + u_star * z * (2 * t_star + v)")
    people = people.assign(probability=mass / mass.sum())
    found = fit(people).params.filter(regex="^(late|ate|tt|tut)")
    assert found.round(6).is_unique
    np.testing.assert_allclose(found, list(truths(people, found.index)), atol=1e-8)


def test_means_use_the_outcome_and_not_its_bins():
    people = LatentTypes().population()
    people = people.assign(y=np.exp(people.frame["y"]))
    means = [
        people.mean("y", f"u_star == 1 and v == 1 and t_star == {t}") for t in (0, 1)
    ]
    assert fit(people).params["beta[u=1, v=1]"] == pytest.approx(
        np.diff(means)[0], 1e-8
    )


def random_mixture(rng, states):
    return Mixture(
        rng.dirichlet(np.full(states, 3), (2, 2)),
        0.55 * np.eye(states) + 0.45 * rng.dirichlet(np.ones(states), (2, states)),
        rng.dirichlet(np.ones(2 * states), (2, states)),
    )


@pytest.mark.parametrize(("states", "count"), [(4, 10), (6, 3)])
def test_random_populations_are_recovered_with_or_without_the_eigen_start(
    states, count
):
    rng = np.random.default_rng(0)
    for _ in range(count):
        truth = random_mixture(rng, states)
        table = truth.table() / 4
        for start in (search.eigen_solution(table)[1], None):
            best = search.peaks(table, start, 6, rng)[0].mixture
            np.testing.assert_allclose(best.vector(), truth.vector(), rtol=0, atol=1e-8)


def test_no_other_start_finds_a_higher_peak_in_random_samples():
    rng = np.random.default_rng(0)
    for _ in range(10):
        truth = random_mixture(rng, 4)
        table = rng.multinomial(20_000, truth.table().ravel() / 4) / 20_000
        table = table.reshape(2, 2, 4, 8)
        best = search.peaks(table, search.eigen_solution(table)[1], 6, rng)[0]
        from_truth = deviance(table, polish(table, em(table, [truth], 500)[0])[0])
        rival = min(from_truth, search.peaks(table, None, 20, rng)[0].deviance)
        assert best.converged and best.deviance <= rival + 1e-12


def test_a_general_optimiser_reaches_the_same_peak():
    rng = np.random.default_rng(1)
    truth = random_mixture(rng, 4)
    counts = rng.multinomial(50_000, truth.table().ravel() / 4).reshape(2, 2, 4, 8)

    def loss(logits):
        parts = [softmax(part, axis=-1) for part in Mixture.of(logits, 4)]
        joint = np.einsum("zvk,zks,vkj->zvksj", *parts)
        people = joint * (counts / joint.sum(axis=2))[:, :, None]
        totals = [np.einsum(f"zvksj->{to}", people) for to in ("zvk", "zks", "vkj")]
        pairs = zip(parts, totals, strict=True)
        slopes = [(p * n.sum(axis=-1, keepdims=True) - n).ravel() for p, n in pairs]
        return -np.sum(counts * np.log(joint.sum(axis=2))), np.concatenate(slopes)

    general = minimize(loss, np.log(truth.vector()), jac=True, method="BFGS")
    ours = search.peaks(counts / 50_000, None, 6, rng)[0].mixture.vector()
    assert -1e-6 < general.fun - loss(np.log(ours + 1e-300))[0] < 0.05


def test_standard_errors_are_the_estimator_s_own_derivatives():
    """Move mass to each kind of person in turn, and refit."""
    rng = np.random.default_rng(2)
    chances = random_mixture(rng, 4)
    outcome = 0.6 * np.eye(4, 5) + 0.4 * rng.dirichlet(np.ones(5), (2, 4))
    mass = chances._replace(outcome=outcome).table().ravel() / 4
    z, v, s, y = np.indices((2, 2, 4, 5)).reshape(4, -1)
    frame = pd.DataFrame(dict(z=z, v=v, u=s // 2, t=s % 2, y=y**2))

    def at(mass):
        people = mislib.Population(frame.assign(probability=mass), 10**6)
        return fit(people, starts=1)

    base, step = at(mass), 1e-8
    slopes = [
        (at((1 - step) * mass + step * one).params - base.params) / step
        for one in np.eye(len(mass))
    ]
    expected = np.sqrt(mass @ np.square(slopes) / 10**6)
    np.testing.assert_allclose(base.std_errors, expected, rtol=2e-3)


@fragile
def test_origin_units_order_and_labels_do_not_matter(data):
    base = fit(data)
    moved = fit(data.assign(y=1e6 + 100 * data["y"]).sample(frac=1, random_state=0))
    scale = np.where(base.params.index.str.match("share|report|cdf"), 1, 100)
    shift = 1e6 * base.params.index.str.match("intercept")
    np.testing.assert_allclose((moved.params - shift) / scale, base.params, atol=1e-6)
    np.testing.assert_allclose(moved.std_errors / scale, base.std_errors, 1e-5, 1e-7)

    words = {"u": ["low", "high"], "v": ["young", "old"], "z": ["no", "maybe"]}
    renamed = data.assign(**{k: np.array(w)[data[k]] for k, w in words.items()})
    renamed = renamed.assign(t=data["t"] == 1).rename(columns={"u": "score"})
    other = fit(renamed, u="score").tidy()
    names = {n: n for n in ("beta", "late", "tt", "tut")}
    names["beta[u=0, v=1]"] = "beta[score=low, v=old]"
    np.testing.assert_allclose(
        other.loc[list(names.values())], base.tidy().loc[list(names)], atol=1e-6
    )


@fragile
def test_weights_act_as_copies_and_clusters_undo_them(data):
    copies = np.random.default_rng(0).integers(1, 4, len(data))
    data = data.assign(y=data["y"].round(2), w=copies / 7, person=np.arange(len(data)))
    weighted = fit(data, weights="w")
    repeated = fit(data.loc[data.index.repeat(copies)], cluster="person")
    pd.testing.assert_frame_equal(weighted.tidy(), repeated.tidy(), atol=1e-6)


@fragile
def test_few_clusters_skip_the_tests_and_say_so(data):
    found = fit(data.assign(region=data["cluster"] % 40), cluster="region")
    assert not found.tests and "too few clusters" in found.summary()


@fragile
def test_by_averages_the_groups(data):
    data = data.assign(g=data["cluster"] % 3 == 0)
    data["y"] += 50 * data["g"]
    own = data.groupby("g").apply(lambda group: fit(group).params["beta"])
    shares = data["g"].value_counts(normalize=True)
    assert fit(data, by="g").params["beta"] == pytest.approx((own * shares).sum())


@fragile
def test_a_continuous_proxy_is_cut_at_its_quantiles(data):
    noise = np.random.default_rng(0).normal(0, 0.4, len(data))
    data = data.assign(score=data["u_star"] + noise)
    by_hand = fit(data.assign(score=pd.qcut(data["score"], 2, labels=False)), u="score")
    pd.testing.assert_frame_equal(fit(data, u="score", types=2).tidy(), by_hand.tidy())
    with pytest.raises(DataError, match="Give `types`"):
        fit(data, u="score")


def test_ties_leave_no_bin_empty():
    values = np.r_[np.zeros(900), np.arange(1, 31), np.full(500, 99)]
    cuts = quantile_cuts(values, 5, balanced=True)
    assert np.bincount(np.searchsorted(cuts, values)).tolist() == [900, 10, 10, 10, 500]


def test_errors_name_the_assumption(data):
    cases = [
        (LatentTypes(interaction=0).population(), "Assumption 5 needs 'v' to be rel"),
        (LatentTypes(interaction=0).draw(5000), "'v' to be relevant.*chance"),
        (pd.concat([data.assign(z=0), data.assign(z=1)]), "'z' to be relevant"),
        (LatentTypes(sorting=0).population(), "Assumption 5 needs distinct eigen"),
        (data.query("z == 0 or v == 0"), r"z=1 and v=1. Assumptions 4\(f\) and 5"),
        (data.assign(y=np.digitize(data["y"], [1, 3])), "Assumption 6 .* 3 values"),
        (LatentTypes(accuracy=0.5).population(), "reporting matrix is singular"),
        (data.assign(u=1), r"Assumption 4\(e\)"),
    ]
    for case, message in cases:
        with pytest.raises(NotIdentifiedError, match=message):
            fit(case)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(types=6), "from 2 to 5"),
        (dict(types=2.0), "whole number"),
        (dict(partition=3), "Assumption 6"),
        (dict(partition=41), "limit is 40"),
        (dict(partition="deciles"), "list of cuts"),
        (dict(partition=[0, 1, np.nan]), "list of cuts"),
        (dict(starts=0), "starts"),
        (dict(v="effect"), "v must take two values"),
        (dict(z="effect"), "z must take two values"),
        (dict(u="v"), "both v and u"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(DataError, match=message):
        fit(data, **options)


@fragile
def test_fragile_fits_warn():
    with pytest.warns(IdentificationWarning, match="Assumption 5 may nearly fail"):
        fit(LatentTypes(sorting=0.1).population(5000))
    with pytest.warns(IdentificationWarning, match=r"4\(e\) fails"):
        fit(LatentTypes(alpha1=(0.6, 0.1)).population())
    samples = (LatentTypes(sorting=0.1).draw(2000, seed) for seed in range(10))
    with pytest.warns(IdentificationWarning, match="hardest to tell apart"):
        for sample in samples:
            assert fit(sample).params.filter(like="|").between(0, 1 + 1e-9).all()


def test_selection_on_the_error_biases_the_fit_and_fails_the_test():
    with pytest.warns(mislib.ContradictedModelWarning, match="are rejected"):
        found = fit(LatentTypes(rho=0.5).population(20_000))
    assert found.params["beta"] > 1.6
    assert found.tests["overidentification"].pvalue < 0.01


def test_the_design_draws_from_its_population():
    design = LatentTypes(types=3, rho=0.5, imbalance=0.3)
    sample, people = design.draw(100_000), design.population()
    for term in [
        "y * t_star",
        "y * y * z",
        "t * z * v",
        "u * u_star * t",
        "z * u_star",
    ]:
        values = sample.eval(term)
        assert abs(values.mean() - people.mean(term)) < 4 * values.sem()


def stored(design):
    table = mislib.replication.results("ks22-types")
    means = table[table["design"] == design].groupby("statistic")["value"].mean()
    assert means["exists"] == 1
    return means[["coverage", "type_coverage"]]


@pytest.mark.parametrize("design", ["interior", "interior, clustered"])
def test_intervals_have_their_level_where_no_bound_binds(design):
    assert stored(design).between(0.93, 0.97).all()


@pytest.mark.parametrize("design", ["independent", "clustered"])
def test_intervals_are_not_too_short_where_bounds_bind(design):
    assert (stored(design) >= 0.93).all()
