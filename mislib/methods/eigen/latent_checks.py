"""What the data say about Assumptions 4 to 6 of Kasahara and Shimotsu (2022)."""

import numpy as np

from mislib import core
from mislib.core import Array, Caution, Linearised, Sample
from mislib.methods.eigen.latent_likelihood import Mixture, Peak, conditional
from mislib.methods.eigen.latent_table import ModelColumns, each

FEWER = "Try fewer types, or mislib.eigen_decomposition, which has only one."
# The 95% point of chi-squared with one degree of freedom.
_SIGNIFICANT = 3.84


def zero_test(
    sample: Sample, gaps: Linearised, null: str, clusters_each: int = 5
) -> tuple[core.ChiSquared | None, list[core.Remark]]:
    """Return a Wald test, or a note that the clusters are too few to weight it."""
    if core.independent_units(sample) < clusters_each * gaps.value.size:
        return None, [f"There are too few clusters to test this: {null}."]
    return core.wald_test(sample, gaps, null), []


def require_relevance(
    sample: Sample, columns: ModelColumns, given: Linearised
) -> list[core.Remark]:
    """Refuse a v that does not move the reports, or a z that does not move the outcome.

    Under the model, each can do so only through the true state.
    """
    shape, notes = given.value.shape, []
    cells = np.eye(given.value.size).reshape(*shape, -1)
    by_v = np.diff(cells.sum(axis=3), axis=1)[:, 0, :-1]
    filled = given.value.sum(axis=(0, 2)) > 0
    filled[(0, 1), filled.argmax(axis=1)] = False  # The others imply this one.
    by_z = np.diff(cells.sum(axis=2), axis=0)[0, filled]
    for name, moved, slopes in [
        (columns.v.name, f"{columns.u.name!r} and {columns.t.name!r}", by_v),
        (columns.z.name, repr(columns.y.name), by_z),
    ]:
        slopes = slopes.reshape(-1, given.value.size)
        gaps = given.mapped(slopes @ given.value.ravel(), slopes)
        null, evidence = f"{name!r} does not shift the distribution of {moved}", ""
        if np.abs(gaps.value).max() > core.ROUNDING:
            if sample.is_population:
                continue
            test, untested = zero_test(sample, gaps, null)
            notes += untested
            if test is None or test.pvalue < 0.05:
                continue
            evidence = f" by more than chance (p = {test.pvalue:.2f})"
        raise core.NotIdentifiedError(
            f"Assumption 5 needs {name!r} to be relevant for the true type or treatment, "
            f"but {null}{evidence}. Choose another column, or use more data."
        )
    return notes


def require_rank(columns: ModelColumns, table: Array) -> None:
    """Refuse a (z, v) cell whose table cannot come from K distinguishable states."""
    values = np.linalg.svd(conditional(table), compute_uv=False)
    for z, v in np.argwhere(values[..., -1] < core.ROUNDING * values[..., 0]):
        raise core.NotIdentifiedError(
            f"Where {each(columns.z)[z]} and {each(columns.v)[v]}, the table of reports "
            f"against {columns.y.name!r} has rank below {columns.states}. Either the "
            "states' outcomes are too alike (Assumption 6), a state is absent "
            "(Assumption 4(f)), or the reporting matrix is singular, which Assumption "
            f"4(e) does not rule out. {FEWER}"
        )


def check_eigenvalues(values: Array) -> str:
    """Refuse equal eigenvalues, and list them. `check_gap` judges how near they are."""
    first, second = values[np.array(np.triu_indices(len(values), 1))]
    shown = ", ".join(f"{x if x.imag else x.real:.3g}" for x in values)
    if (np.abs(first - second) <= 1e-6 * np.abs(first)).any():
        raise core.NotIdentifiedError(
            f"Assumption 5 needs distinct eigenvalues, but they are {shown}. The "
            "instrument and the covariate must move each state's share differently."
        )
    return f"The eigenvalues, before any constraint, are {shown}."


def check_peaks(sample: Sample, found: list[Peak]) -> list[Caution]:
    """Refuse a search that did not end, and caution about a rival peak."""
    if not found[0].converged:
        raise core.NotIdentifiedError(
            "The likelihood has no clear maximum in this sample, as happens when "
            f"Assumption 5 or 6 nearly fails. {FEWER}"
        )
    gap = sample.nobs * (found[1].deviance - found[0].deviance) if found[1:] else np.inf
    text = (
        f"The likelihood has a second peak, only {gap / 2:.2g} lower in logs. The "
        "standard errors ignore it. Raise `starts` to look for others."
    )
    return core.numerical(text) if gap < _SIGNIFICANT else []


def check_names(columns: ModelColumns, mixture: Mixture) -> list[Caution]:
    """Caution if the truth is not a state's likeliest report, by which states are named."""
    report, right = mixture.report, np.eye(columns.states, dtype=bool)
    likeliest_error = np.where(right, 0, report).max(axis=-1)
    for z, k in np.argwhere(likeliest_error >= report[:, right] - core.ROUNDING):
        return core.contradicted(
            f"Assumption 4(e) fails in the fit: where {each(columns.z)[z]}, the truth is "
            f"not the likeliest report of the state {columns.state(k)}. The states may "
            "be misnamed, and then so are all the effects. Use fewer types, or more data."
        )
    return []


def check_gap(sample: Sample, columns: ModelColumns, fitted: Linearised) -> core.Remark:
    """Caution if some two eigenvalues are within two standard errors."""
    first, second = np.triu_indices(columns.states, 1)

    def gaps(vector: Array) -> Array:
        shares = Mixture.of(vector, columns.states).shares
        top = shares[..., 0, 0, :] * shares[..., 1, 1, :]
        bottom = shares[..., 1, 0, :] * shares[..., 0, 1, :]
        # Like the gap in logs, but bounded, since a fitted share can be zero.
        left = top[..., first] * bottom[..., second]
        right = top[..., second] * bottom[..., first]
        return (left - right) / (left + right + 1e-30)

    found = fitted.through(gaps)
    ratios = found.value**2 / np.diag(core.covariance(sample, found)).clip(1e-300)
    pair = ratios.argmin()
    text = (
        f"The eigenvalues of the states ({columns.state(first[pair])}) and "
        f"({columns.state(second[pair])}) are the hardest to tell apart, at "
        f"{np.sqrt(ratios[pair]):.1f} standard errors."
    )
    if ratios[pair] >= _SIGNIFICANT:
        return text
    harm = "Assumption 5 may nearly fail, and then normal intervals mislead."
    return Caution("weak identification", f"{text} {harm}")
