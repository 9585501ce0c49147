"""Each result, on exact populations whose hidden truth is known."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from mislib import Population, designs, theory

same = partial(np.testing.assert_allclose, rtol=0, atol=1e-8)
WORLDS = [(1, 0.1, 0.2), (-2.5, 0.3, 0.05), (0.7, 0, 0.4)]
worlds = pytest.mark.parametrize("truth", WORLDS, ids=str)
stages = pytest.mark.parametrize(
    "p_star", [(0.8, 0.3), (0.15, 0.6, 0.4, 0.85)], ids=str
)


def fixed(truth, rho=0.5, p_star=(0.2, 0.75)):
    return designs.DiTragliaGarciaJimeno(*truth, rho, p_star, intercept=3).population()


def moments(people, z="z"):
    rows = people.frame
    return theory.cell_moments(rows["y"], rows["t"], rows[z], rows["probability"])


def by_cell(people, term, given="z == z"):
    values = np.unique(people.frame["z"])
    return np.array([people.mean(term, f"z == {k} and {given}") for k in values])


def test_moments_are_those_of_each_cell():
    people = fixed(WORLDS[0], p_star=(0.2, 0.5, 0.9))
    E = moments(people)
    terms = dict(T="t", Y="y", TY="t * y", Y2="y**2", TY2="t * y**2", Y3="y**3")
    for name, term in terms.items():
        same(E[name], by_cell(people, term))
    same(E["share"], 1 / 3)
    same(theory.covariances(E), [people.cov("y", "t", f"z == {k}") for k in range(3)])


def test_columns_may_be_lists_of_any_kind():
    E = theory.cell_moments([1, 3, 8], [True, False, True], ["b", "b", "a"])
    same([E["Y"], E["T"], E["share"]], [[8, 2], [1, 0.5], [1 / 3, 2 / 3]])
    same(theory.cell_means([1, 3, 8], [0, 0, 1], [3, 1, 2]), [1.5, 8])
    same(theory.cell_moments([[1], [3], [8]], [1, 0, 1], [1, 1, 0])["TY"], [8, 0.5])
    Q = theory.cell_matrices([1], [[1, 2, 3, 4]], ["b", "b", "a", "a"], [25, 45] * 2)
    same(Q[..., 0, 0], [[3, 4], [1, 2]])


def test_two_cells_give_no_parabola():
    E = moments(fixed(WORLDS[0], 0))
    with np.errstate(all="ignore"):
        assert np.isnan([*theory.lewbel_parabola(E), *theory.outcome_parabola(E)]).all()


@pytest.mark.parametrize("cells", [3, 7])
def test_curves_are_weighted_least_squares(cells):
    rng = np.random.default_rng(cells)
    (x, W), share = rng.random((2, cells)), rng.dirichlet(np.full(cells, 5))
    same(theory.average(W, share), share @ W)
    for fit, degree in [(theory.line, 1), (theory.parabola, 2)]:
        same(fit(x, W, share), np.polyfit(x, W, degree, w=np.sqrt(share))[::-1])
    same([theory.size(-x), theory.smallest([x, W])], [x, np.minimum(x, W)])


@worlds
@stages
def test_what_misreporting_does(truth, p_star):
    (beta, *rates), people = truth, fixed(truth, p_star=p_star)
    E, error = moments(people), people.cov("t - t_star", "t_star")
    same(theory.error_covariance(people.mean("t_star"), *rates), error)
    same(theory.true_first_stage(E["T"], *rates), p_star)
    same(theory.iv_estimand(E), people.cov("y", "z") / people.cov("t", "z"))
    same(theory.corrected_iv(theory.iv_estimand(E), *rates), beta)
    same(theory.stand_in(E["TY"], E["Y"], *rates), by_cell(people, "t_star * y"))


@worlds
@stages
def test_an_exogenous_treatment(truth, p_star):
    (beta, *rates), people = truth, fixed(truth, 0, p_star)
    E = moments(people)
    C = theory.covariances(E)
    same(theory.cell_covariance(E["T"], theory.iv_estimand(E), *rates), C)
    slopes = C / (E["T"] * (1 - E["T"]))
    same(beta * theory.attenuation(*rates, E["T"]), slopes)
    same(theory.effect_and_rates(*theory.mahajan_parabola(E)), truth)
    if len(p_star) > 2:
        direct = moments(people.assign(y=lambda d: d["y"] + d["z"] ** 2))
        same(theory.effect_and_rates(*theory.lewbel_parabola(direct)), truth)


@worlds
def test_no_instrument(truth):
    beta, people = truth[0], fixed(truth, 0)
    treated, error = (
        people.frame["t_star"],
        people.frame.eval(f"y - 3 - {beta} * t_star"),
    )
    skewed = people.assign(y=3 + beta * treated + error + 0.2 * (error**2 - 1))
    uneven = people.assign(y=3 + beta * treated + error * (1 + 0.05 * treated))
    for solve, world in [
        (theory.effect_if_equal_moments, skewed),
        (theory.effect_if_no_skew, uneven),
    ]:
        same(solve(E := moments(world, "t")), [3, beta])
        same(theory.rates_from_means(E, 3, beta), truth[1:])
    middle = 3 + beta / 2 + 3 * (1.05**2 - 1) / (2 * beta)
    same(theory.cubic_roots(E), sorted([3, middle, 3 + beta]))


def test_the_rival_is_the_same_report_of_a_noisier_truth():
    people, eta = fixed((1, 0.1, 0.2)), 0.06
    beta, alpha0, alpha1 = theory.rival_model(1 / 0.7, 0.1, 0.2, eta)
    flip = eta / (1 - alpha0 - alpha1)
    halfway = flip + (1 - 2 * flip) * by_cell(people, "t_star")
    same(alpha0 * (1 - halfway) + (1 - alpha1) * halfway, by_cell(people, "t"))
    same(np.diff(by_cell(people, "y")), beta * np.diff(halfway))
    same(alpha1 - alpha0, 0.1)


@worlds
def test_the_modified_instrument(truth):
    (beta, alpha0, alpha1), people = truth, fixed(truth, p_star=(0.1, 0.3, 0.8))
    s, modified = 1 - alpha0 - alpha1, "t * (z - 1)"
    selection = s * people.cov(f"t_star * (y - 3 - {beta} * t_star)", "z")
    found = theory.modified_iv(
        beta / s, people.mean("t"), alpha1 - alpha0, selection / people.cov("t", "z")
    )
    same(found, people.cov("y", modified) / people.cov("t", modified))


def signals(p, *equation):
    """Return the least and the greatest signal, by a linear program."""
    rows, box = np.array([(0, 0, 0), *equation]), [(0, p.min()), (0, 1 - p.max())]
    return [
        1
        + side * linprog([-side] * 2, A_eq=rows[:, :2], b_eq=rows[:, 2], bounds=box).fun
        for side in (1, -1)
    ]


@worlds
@stages
def test_bounds_are_the_extremes_of_the_rates_that_fit(truth, p_star):
    E = moments(fixed(truth, p_star=p_star))
    p, theta1, d = E["T"], theory.iv_estimand(E), truth[2] - truth[1]
    ends = theory.first_stage_bounds(theta1, *theory.largest_rates(p))
    same(ends, theta1 * np.array(signals(p)))
    equations = [(1, 0, 0), (0, 1, 0), (1, -1, 0)]
    for rates, equation in zip(
        theory.restricted_rates(p).values(), equations, strict=True
    ):
        same(1 - sum(rates), signals(p, equation)[0])
    same(theory.signal_limits(d, p), signals(p, (-1, 1, d)))
    limits = theory.product_limits(theta1, theory.variance_equation(E), p)
    same(
        [max(limits[2:]), min(limits[:2])], theta1**2 * np.array(signals(p, (-1, 1, d)))
    )


@worlds
@stages
def test_higher_moments(truth, p_star):
    (beta, alpha0, alpha1), E = truth, moments(fixed(truth, p_star=p_star))
    s = 1 - alpha0 - alpha1
    theta = (
        theory.iv_estimand(E),
        theory.variance_equation(E),
        theory.skewness_equation(E),
    )
    factors = [1, 1 + alpha0 - alpha1, s**2 + 6 * alpha0 * (1 - alpha1)]
    same(theta, (beta / s) ** np.arange(1, 4) * factors)
    same(np.ptp(list(theory.residuals(E, *theta)), axis=1), 0)
    same(theory.rate_difference(*theta[:2]), alpha1 - alpha0)
    same(theory.point_identification(*theta), truth)


@pytest.mark.parametrize("slopes", [(1, 2), (-3, 2), (-3, -1), (1, np.inf)], ids=str)
def test_the_range_holds_every_product(slopes):
    products = [s * slope for s in np.linspace(0.4, 0.9, 6) for slope in slopes]
    same(theory.product_range((0.4, 0.9), slopes), [min(products), max(products)])


VARYING = designs.HaiderStephens(
    2, (0.03, 0.06, 0.11), (0.12, 0.09, 0.04), (0.6, 0.15, 0.8)
)


@pytest.mark.parametrize("beta", [2, -0.5])
def test_a_constant_sum(beta):
    design = replace(VARYING, beta=beta)
    E = moments(design.population())
    c = theory.outcome_parabola(E)
    same(theory.parabola_gaps(E["Y"], theory.covariances(E), *c), 0)
    same(theory.discriminant(*c), 0.85**2)
    same(theory.effect_and_signal(*c), [beta, 0.85])
    D3, N, Pi = theory.resultant_terms(E["Y"], theory.covariances(E))
    same([-np.sign(Pi) * np.sqrt(D3) / N, D3 / Pi**2, N / Pi], [beta, 0.85**2, c[2]])
    intercept, p_star = theory.true_shares(E["Y"], beta, *c[1:])
    same([intercept, *p_star], [design.intercept, *design.p_star])
    same(theory.cell_rates(E["T"], p_star, 0.85), [design.alpha0, design.alpha1])


@pytest.mark.parametrize(("beta", "gap"), [(2, 0.7), (1, -1.5), (-2, 1)])
def test_selection_with_varying_rates(beta, gap):
    design = replace(VARYING, beta=beta, gap=gap)
    E, rates = moments(people := design.population()), [design.alpha0, design.alpha1]
    hidden = [by_cell(people, "y", f"t_star == {t}") for t in (1, 0)]
    same(theory.latent_means(E, *np.array(rates)), hidden)
    true = [people.cov("y", "t_star", f"z == {k}") for k in range(3)]
    same(theory.true_covariance(theory.covariances(E), *np.array(rates)), true)
    same(theory.effect_size(*(c := theory.outcome_parabola(E))), abs(beta))
    same(theory.signed_effect(theory.iv_estimand(E), *c), beta)
    x, height = theory.variance_line(E, *c)
    same(height, people.mean(f"(y - 1 - {beta} * t_star)**2") + beta / 0.85 * x)
    same(theory.reduced_form_bound(E["Y"]), (0.8 - 0.15) * abs(beta))
    pair, first = people.where("z < 2"), np.array([design.p_star, *rates])[:, :2]
    same(beta * theory.iv_factor(*first), pair.cov("y", "z") / pair.cov("t", "z"))


def test_the_resultant_multiplies_the_differences_of_the_roots():
    same(theory.sylvester_resultant(np.poly([1, 2]), np.poly([2, 5])), 0)
    same(
        theory.sylvester_resultant(np.poly([1, 2]), np.poly([3, 7])), -2 * -6 * -1 * -5
    )


@pytest.mark.parametrize(("y", "is_attained"), [("t_star", True), ("y", False)])
def test_bounds_on_an_exogenous_effect(y, is_attained):
    people = designs.HaiderStephens(1, (0, 0), (0.3, 0.1 * (y == "y")), (0.7, 0.9))
    people = people.population()
    lower = theory.lower_bound(*(by_cell(people, y, f"t == {t}") for t in (0, 1)))
    cov = people.cov(y, "t")
    b, d = cov / people.cov("t", "t"), people.cov(y, y) / cov
    upper = max(theory.bollinger_bounds(b, d, people.mean("t")))
    assert np.isclose(lower, 1) == np.isclose(upper, 1) == is_attained
    assert b < lower < 1 + 1e-9 and 1 - 1e-9 < upper < d


@pytest.mark.parametrize("size", [2, 4, 6])
def test_the_factors_come_with_their_columns_in_step(size):
    rng = np.random.default_rng(size)
    L_T, L_Y = rng.random((2, 2, size, size)) + np.eye(size)
    L_T[:, 0] = L_Y[:, 0] = 1
    Lambda = rng.dirichlet(np.full(size, 3), (2, 2))
    values = Lambda[0, 0] * Lambda[1, 1] / (Lambda[1, 0] * Lambda[0, 1])
    found = theory.eigen_factors(np.einsum("zik,zvk,vjk->zvij", L_T, Lambda, L_Y))
    for ours, true in zip(found, (values, L_T, Lambda, L_Y), strict=True):
        same(ours[..., found[0].argsort()], true[..., values.argsort()], atol=1e-7)


def test_complex_eigenvalues_stay_complex():
    Q = np.tile(np.eye(2), (2, 2, 1, 1))
    Q[0, 0] = [[1, -1], [1, 1]]
    same(np.sort(theory.eigen_factors(Q)[0]), [1 - 1j, 1 + 1j])


@pytest.mark.parametrize("flip", [0, 1])
def test_a_covariate(flip):
    design = designs.KasaharaShimotsu(beta=(1, -2))
    rows, order = design.population().frame, slice(None, None, 1 - 2 * flip)
    z = rows["z"] ^ flip
    Q = theory.cell_matrices(
        [1, rows["t"]], [1, rows["y"]], z, rows["v"], rows["probability"]
    )
    *found, p_star = theory.covariate_solution(Q)
    same(found, [design.intercept, (1, -2), design.alpha0[order], design.alpha1[order]])
    same(p_star, design.p_star[order])


def test_latent_types():
    people = designs.LatentTypes(imbalance=0.2).population()
    rows = people.frame
    cells = rows["z"], rows["v"], rows["probability"]
    says = [2 * rows["u"] + rows["t"] == i for i in range(4)]
    bins = [np.searchsorted([1.02, 2.22, 3.52], rows["y"]) == j for j in range(4)]
    _, A, pi, B = theory.latent_states(theory.cell_matrices(says, bins, *cells))
    shares, totals = np.moveaxis(
        theory.cell_matrices(says, [1, rows["y"]], *cells), -1, 0
    )
    means = theory.state_means(A, pi, shares, totals)
    for z, v, k in product(range(2), range(2), range(4)):
        state = f"2 * u_star + t_star == {k}"
        same(pi[z, v, k], people.mean(state, f"z == {z} and v == {v}"))
        same(A[z, 1, k], people.mean("2 * u + t == 1", f"{state} and z == {z}"))
        same(B[v, 0, k], people.mean("y <= 1.02", f"{state} and v == {v}"))
        same(means[v, k], people.mean("y", f"{state} and v == {v}"))
    same(np.einsum("zvik,zvi->vk", theory.unmixing(A, pi, shares), shares), 1)

    P = rows.groupby(["z", "v", "u_star", "t_star"])["probability"].sum()
    weights = theory.effect_weights(P.to_numpy().reshape(2, 2, 2, 2))
    beta = means[:, 1::2] - means[:, ::2]
    for name, who in [("ate", "z == z"), ("tt", "t_star == 1"), ("tut", "t_star == 0")]:
        same(np.average(beta, weights=weights[name]), people.mean("effect", who))
    kind = "v == 1 and u_star == 0"
    complying = people.mean(kind) * np.diff(by_cell(people, "t_star", kind))
    same(weights["late"][1, 0], complying)
    below = np.where(rows["t_star"], rows["y"], rows["y"] + rows["effect"]) <= 2.22
    F1 = B[:, :2, 1::2].sum(axis=1)
    same(theory.potential_distribution(weights["ate"], F1), below @ rows["probability"])


@pytest.mark.parametrize("d", [-2, -0.1, 0, 0.1, 0.15, 0.3, 1])
def test_some_coupling_reaches_each_bound_on_the_effects(d):
    values = np.arange(4) / 10
    chances = np.array([[0.4, 0.1, 0.3, 0.2], [0.1, 0.5, 0.1, 0.3]])
    margins = np.vstack([np.repeat(np.eye(4), 4, axis=1), np.tile(np.eye(4), 4)])
    event = (values - values[:, None] <= d + 1e-9).ravel()
    ends = [
        s * linprog(s * event, A_eq=margins, b_eq=chances.ravel()).fun for s in (1, -1)
    ]
    same(theory.effect_bounds(*chances.cumsum(axis=1), values, values, d), ends)


def test_the_outer_bins_may_have_no_end():
    F0, F1 = np.array([[0.7, 0.9, 1], [0.1, 0.2, 1]])
    for far in (100, np.inf):
        low, high = np.array([-far, 0, 1]), np.array([0, 1, far])
        same(theory.effect_bounds(F0, F1, low, high, 0.5), [0, 0.5])


def slope(people, outcome, regressor):
    return people.cov(outcome, "z") / people.cov(regressor, "z")


def test_what_iv_averages():
    yes = np.array([[0.0, 0.9], [0.05, 0.7], [0.1, 0.6], [0.02, 0.8]])  # type, truth
    people = designs.binary_compliers(np.stack([1 - yes, yes], axis=-1)).population()
    share, p_star = moments(people)["share"], by_cell(people, "t_star")
    omega = theory.complier_weights(np.arange(3), share, p_star)
    same(beta := omega @ [1, 3], slope(people, "y", "t_star"))
    xi = theory.compliers_signal(omega, yes[1:3, 1], yes[1:3, 0])
    same(xi, slope(people, "t", "t_star"))
    same(theory.overshoot(1 - xi), slope(people, "y", "t") / beta - 1)


@pytest.mark.parametrize("rates", [(0.7, 0, 0, 0.9), (0.7, 0.05, 0.02, 0.8)], ids=str)
def test_mr_late(rates):
    p1a, p0a, p1b, p0b = rates
    people = designs.binary_compliers([[p0b, p0a], [p1b, p1a]]).population()
    levels = [
        theory.response_level(people.cov(f"y * {t}", "z"), people.cov(t, "z"))
        for t in ("ta", "tb")
    ]
    beta, multiple = slope(people, "y", "t_star"), theory.mr_late_multiple(*rates)
    same(theory.mr_late_effect(*levels), multiple * beta)
    q = theory.treated_weight(p1a, p0a)
    mu1, mu0 = (slope(people, f"y * {t}", t) for t in ("t_star", "(1 - t_star)"))
    same(q * mu1 + (1 - q) * mu0, levels[0])
    assert (multiple == 1) == (p0a == 0)
    assert theory.bias_margin(*rates) > 0
    assert multiple * beta < min(slope(people, "y", t) for t in ("ta", "1 - tb"))


def test_a_control_weights_each_level_by_its_chance_of_an_answer():
    chances, shares = np.array([0.9, 0.3]), np.array([0.25, 0.75])
    groups = [
        designs.binary_compliers([[0.8, 0], [0, p]]).population() for p in chances
    ]
    groups[1] = groups[1].assign(y=lambda d: 5 + 2 * d["y"])

    def within(term):
        return shares * [people.cov(term, "z") for people in groups]

    mu = within("y * t_star") / within("t_star")
    found = theory.controlled_level(chances, within("t_star"), mu)
    same(found, within("y * ta").sum() / within("ta").sum())


def test_the_margin_is_zero_where_mr_late_ties_with_naive_iv():
    same(theory.bias_margin(0.8, 0.1, 0.2, 0.9), 0)  # Nobody is unclear.
    same(theory.bias_margin(0.6, 0.1, 0.05, 0.85), 0.5 / 0.8 - 0.5 - 0.15)


def test_a_level_is_arrivals_less_departures():
    rates = np.array([[0.8, 0.1, 0.0], [0.1, 0.6, 0.1], [0.05, 0.1, 0.7]])
    people = designs.ordered_compliers(0.5, rates).population()
    m, mu_from, mu_to = np.transpose(
        [
            [
                people.mean(kind),
                people.mean(f"y{j - 1}", kind),
                people.mean(f"y{j}", kind),
            ]
            for j, kind in [(1, "type == 1"), (2, "type == 2")]
        ]
    )
    for d in range(3):
        found = theory.net_flow_level(rates[:, d], m, mu_from, mu_to)
        same(found, slope(people, f"y * (t == {d})", f"t == {d}"))


@pytest.mark.parametrize("z", [(0, 0, 1, 1, 1), (1, 1, 0, 0, 0)], ids=str)
def test_the_total_variation_counts_compliers_who_deny_it(z):
    y, t = [0, 1, 0, 1, 2], [0, 0, 0, 0, 1]
    Delta_Y, Delta_c = theory.arm_changes(y, t, z, [0, 1], [0.7, 0.3, 0.3, 0.5, 0.2])
    same(Delta_c, [-0.4, 0.2, 0.2])
    same(TV := theory.total_variation(Delta_c), 0.4)
    same(theory.total_variation_bounds(Delta_Y, TV), [0.6, 1.5])


@pytest.mark.parametrize("seed", range(8))
def test_the_largest_gap_is_the_best_on_a_fine_grid_of_errors(seed):
    rng, t, Q = np.random.default_rng(seed), np.repeat([0, 1], [7, 5]), 0.25
    y = rng.normal(size=12) - 3 * (seed % 2) * t
    no, yes = theory.tail_totals(y, t)
    truth = t.copy()
    truth[[y[:7].argmax(), 7 + y[7:].argmin()]] = 1, 0
    true_gap = y[truth == 1].mean() - y[truth == 0].mean()
    same(theory.gap_with_errors(1 / 12, 1 / 12, no, yes), true_gap)

    gap, a, b = theory.largest_gap(*theory.error_path(Q, no, yes), no, yes)
    assert min(a, b, Q - a - b) > -1e-12
    i, j = np.tril_indices(301)
    on_grid = theory.gap_with_errors(j * Q / 300, (i - j) * Q / 300, no, yes).max()
    assert on_grid - 1e-12 <= gap < on_grid + 1e-4


def test_a_gap_can_peak_between_two_knots():
    no, yes = theory.tail_totals([1, 0], [0, 1], [0.52, 0.48])
    knots = theory.error_path(0.1, no, yes)
    a = np.linspace(0, 0.1, 10_001)
    on_line = theory.gap_with_errors(a, 0.1 - a, no, yes)
    gap, best, _ = theory.largest_gap(*knots, no, yes)
    assert gap > theory.gap_with_errors(*knots, no, yes).max() + 1e-4
    same([gap, best], [on_line.max(), a[on_line.argmax()]], atol=1e-5)


def test_validation_on_every_subsample_of_a_small_population():
    true, reported = np.random.default_rng(0).normal(size=(2, 6)).cumsum(axis=0)
    (V, both), (_, variance) = np.cov(true, reported)
    pairs = np.transpose(np.triu_indices(6, 1))

    def estimates(lam):
        own = true[pairs].mean(axis=1), reported[pairs].mean(axis=1)
        return theory.corrected_mean(*own, reported.mean(), lam)

    best = theory.best_weight(both, variance)
    assert estimates(best).var() < min(estimates(best + h).var() for h in (-0.01, 0.01))
    same(estimates(0.3).mean(), true.mean())
    W = np.var(true - 0.3 * reported, ddof=1)
    same(theory.validation_variance(V, W, 6, 2), V / 6 + estimates(0.3).var())
    same([theory.best_weight(c, 2) for c in (-1, 3)], [0, 1])


def test_known_rates_with_a_control():
    design = designs.HaiderStephens(2, (0.1,) * 3, (0.2,) * 3, psi=0.5, shift=0.2)
    people = design.population()

    def net(left, right):
        through_x = (
            people.cov(left, "x") * people.cov(right, "x") / people.cov("x", "x")
        )
        return people.cov(left, right) - through_x

    v, p = net("t", "t"), people.mean("t")
    same(theory.reliability(v, p, 0.1, 0.2), 0.7**2 * net("t_star", "t_star") / v)
    same(theory.corrected_ols(net("y", "t") / v, v, p, 0.1, 0.2), 2)


def test_only_the_odds_ratio_survives_sampling_on_the_outcome():
    def ratios(cases):
        rows = [(0, 0, 45), (0, 1, 30), (1, 0, 5 * cases), (1, 1, 20 * cases)]
        frame = pd.DataFrame(rows, columns=["y", "t", "probability"])
        frame["probability"] /= frame["probability"].sum()
        people = Population(frame)
        return theory.risk_ratios(
            *(people.where(f"t == {t}").mean("y") for t in (0, 1))
        )

    same(ratios(1), [4, 6])
    same(ratios(9), [12 / 7, 6])
