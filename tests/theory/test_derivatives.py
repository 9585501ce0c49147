"""The library's complex-step derivatives of each result, against finite differences.

A complex step goes wrong in silence through ``abs``, ``var`` or ``norm``.
"""

import inspect

import numpy as np
import pytest

from mislib import core, designs, theory
from mislib.methods.eigen.assumptions import Labels, twelve_means
from mislib.methods.eigen.solve import Model, solve

RNG = np.random.default_rng(0)


def moments(z):
    design = designs.DiTragliaGarciaJimeno(-2, rho=0, p_star=(0.2, 0.9, 0.4, 0.6))
    rows = design.draw(20_000, 0)
    return theory.cell_moments(rows["y"], rows["t"], rows[z])


def chances(*shape):
    return RNG.dirichlet(np.full(shape[-1], 3), shape[:-1])


E, BY_REPORT = moments("z"), moments("t")
P, MU, SHARE = E["T"], E["Y"], E["share"]
C = theory.outcome_parabola(E)
THETA = theory.iv_estimand(E), theory.variance_equation(E), theory.skewness_equation(E)
RATES, CLEAR = (0.1, 0.2), (0.7, 0.05, 0.02, 0.8)
STATES = chances(2, 4, 4).mT + np.eye(4), chances(2, 2, 4), chances(2, 2, 4)
POINTS = {
    "covariances": [E],
    "average": [MU, SHARE],
    "line": [P, MU, SHARE],
    "parabola": [P, MU, SHARE],
    "size": [np.array([-1.5, 2.0])],
    "smallest": [MU],
    "error_covariance": [0.4, *RATES],
    "true_first_stage": [0.4, *RATES],
    "iv_estimand": [E],
    "corrected_iv": [-2.0, *RATES],
    "cell_covariance": [0.4, -2.0, *RATES],
    "attenuation": [*RATES, 0.4],
    "mahajan_parabola": [E],
    "lewbel_parabola": [E],
    "effect_and_rates": theory.mahajan_parabola(E),
    "effect_if_equal_moments": [BY_REPORT],
    "cubic_roots": [BY_REPORT],
    "effect_if_no_skew": [BY_REPORT],
    "rates_from_means": [BY_REPORT, 0.0, -2.0],
    "rival_model": [-2.0, *RATES, 0.05],
    "modified_iv": [-2.0, 0.4, 0.1, 0.3],
    "largest_rates": [P],
    "first_stage_bounds": [-2.0, *RATES],
    "restricted_rates": [P],
    "stand_in": [0.3, 0.8, *RATES],
    "variance_equation": [E],
    "skewness_equation": [E],
    "residuals": [E, *THETA],
    "rate_difference": THETA[:2],
    "signal_limits": [-0.1, P],
    "product_limits": [*THETA[:2], P],
    "point_identification": THETA,
    "product_range": [np.array([0.4, 0.9]), np.array([-1.0, 2.0])],
    "iv_factor": [P[:2], SHARE[:2], SHARE[2:]],
    "true_covariance": [0.3, *RATES],
    "latent_means": [E, P / 4, P / 5],
    "sylvester_resultant": [MU[:3], P[:3]],
    "resultant_terms": [MU[:3], P[:3]],
    "outcome_parabola": [E],
    "parabola_gaps": [MU, P, *C],
    "discriminant": C,
    "effect_and_signal": C,
    "true_shares": [MU, -2.0, *C[1:]],
    "cell_rates": [P, SHARE, 0.7],
    "effect_size": C,
    "signed_effect": [-0.5, *C],
    "variance_line": [E, *C],
    "lower_bound": [MU, P],
    "bollinger_bounds": [0.8, 1.4, 0.4],
    "reduced_form_bound": [MU],
    "unmixing": STATES,
    "state_means": [*STATES, RNG.normal(size=(2, 2, 4))],
    "effect_weights": [chances(2, 2, 3, 2)],
    "potential_distribution": [SHARE, P],
    "effect_bounds": [*chances(2, 4).cumsum(axis=1) * 0.99],
    "complier_weights": [np.arange(4.0), SHARE, np.sort(P)],
    "compliers_signal": [SHARE, P, P / 4],
    "overshoot": [0.2],
    "response_level": [0.3, 0.2],
    "mr_late_effect": [3.0, 2.0],
    "treated_weight": CLEAR[:2],
    "mr_late_multiple": CLEAR,
    "bias_margin": CLEAR,
    "controlled_level": [P, SHARE, MU],
    "net_flow_level": [P[:3], SHARE[:2], MU[:2], MU[2:]],
    "total_variation": [P - P.mean()],
    "total_variation_bounds": [0.6, 0.4],
    "corrected_mean": [0.5, 0.4, 0.45, 0.7],
    "best_weight": [0.3, 0.5],
    "validation_variance": [2.0, 0.5, 50.0, 10.0],
    "reliability": [0.22, 0.4, *RATES],
    "corrected_ols": [0.8, 0.22, 0.4, *RATES],
    "risk_ratios": [0.1, 0.25],
}
FIXED = {"effect_bounds": (np.arange(4), np.arange(4), 0.5)}
# These read rows, and have no derivative in the moments.
FROM_ROWS = {
    "cell_means",
    "cell_moments",
    "cell_matrices",
    "arm_changes",
    "tail_totals",
}
# The library takes these derivatives by other routes, which the last tests follow.
EIGEN = {"eigen_factors", "covariate_solution", "latent_states"}
CAP = {"gap_with_errors", "error_path", "largest_gap"}


def flat(value):
    if np.isscalar(value) or isinstance(value, np.ndarray):
        return np.ravel(value)
    parts = value.values() if isinstance(value, dict) else value
    return np.concatenate([flat(part) for part in parts])


def shaped(like, numbers):
    """Undo `flat`, taking entries from the iterator `numbers`."""
    if isinstance(like, dict):
        return {name: shaped(part, numbers) for name, part in like.items()}
    if isinstance(like, list | tuple):
        return [shaped(part, numbers) for part in like]
    return np.reshape([next(numbers) for _ in range(np.size(like))], np.shape(like))[()]


def differences(function, point, step=1e-6):
    steps = step * np.eye(point.size)
    moves = [function(point + h) - function(point - h) for h in steps]
    return np.transpose(moves) / (2 * step)


def both_derivatives(function, arguments, fixed=()):
    def packed(vector):
        return flat(function(*shaped(arguments, iter(vector)), *fixed))

    point = flat(arguments)
    by_step = core.jacobian(lambda rows: np.array([packed(row) for row in rows]), point)
    return by_step, differences(packed, point)


def test_every_function_is_covered():
    names = {name for name, f in vars(theory).items() if inspect.isfunction(f)}
    assert names == POINTS.keys() | FROM_ROWS | EIGEN | CAP


@pytest.mark.parametrize("name", POINTS)
def test_a_complex_step_gives_the_derivative(name):
    found = both_derivatives(getattr(theory, name), POINTS[name], FIXED.get(name, ()))
    assert np.abs(found[0]).max() > 0.01
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-6, equal_nan=False)


def test_abs_would_be_caught():
    assert not np.allclose(*both_derivatives(lambda x: x + abs(x), [2.0]))


def test_the_eigen_solution_moves_as_the_librarys_standard_errors_say():
    rows = designs.KasaharaShimotsu().population().frame
    cells = rows["z"], rows["v"], rows["probability"]
    Q = theory.cell_matrices([1, rows["t"]], [1, rows["y"] / 3], *cells)

    def solution(means):
        moved = np.insert(means.reshape(4, 3), 0, 1, axis=1).reshape(Q.shape)
        return flat(theory.covariate_solution(moved))

    derivative = solve(Q, 100 * np.eye(12), Model(), False, Labels()).derivative
    np.testing.assert_allclose(
        derivative, differences(solution, twelve_means(Q)), atol=1e-5
    )


def test_the_states_move_as_the_librarys_standard_errors_say():
    from mislib.methods.eigen.latent_likelihood import Mixture, sensitivity

    A = (chances(2, 4, 4) + 2 * np.eye(4)) / 3
    truth = Mixture(chances(2, 2, 4), A, (chances(2, 4, 4) + np.eye(4)) / 2)
    move = RNG.normal(size=(2, 2, 4, 4))
    move -= move.mean(axis=(2, 3), keepdims=True)

    def states(step):
        _, A, pi, B = theory.latent_states(truth.table() + step * move)
        return Mixture(pi, A.mT, B.mT).vector()

    expected = sensitivity(truth.table() / 4, truth) @ move.ravel()
    found = differences(states, np.zeros(1), 1e-8)[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


def test_the_largest_gap_moves_with_each_row_as_its_influence_says():
    from mislib.methods.differential.cap_search import Outcomes

    y, t, mass = np.sort(RNG.normal(size=30)), RNG.integers(2, size=30), chances(30)

    def gap(weights):
        no, yes = theory.tail_totals(y, t, weights)
        return theory.largest_gap(*theory.error_path(0.1, no, yes), no, yes)[0]

    U = y - mass @ y
    tails = Outcomes(U, mass * [1 - t, t]).tails(1)
    ((_, lines),) = tails.linearise(0.1, (0, 1))
    influence = (lines[t, :, 0] + lines[t, :, 1] * U[:, None]).max(axis=1)
    np.testing.assert_allclose(differences(gap, mass), influence, atol=1e-5)
