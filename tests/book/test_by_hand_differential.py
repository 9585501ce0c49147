"""Part VI's by-hand estimators, on data that they were not written for."""

import numpy as np
import pytest
from chapters import copies, lift

import mislib

K401K = mislib.datasets.load("k401k").rename(
    columns={"nettfa": "y", "p401k": "t", "e401k": "z"}
)
SIMULATED = mislib.designs.DiTragliaGarciaJimeno(beta=-2).draw(4000)
ROLES = dict(y="y", t="t")
each = pytest.mark.parametrize("data", [*copies(K401K), *copies(SIMULATED)])


@each
def test_differential_bounds(data):
    by_hand = lift("differential/bounds", "differential_bounds_by_hand")
    found = mislib.differential_bounds(data, **ROLES, z="z", bins=3)
    assert np.allclose(by_hand(data["y"], data["t"], data["z"]), found.pieces[0])


@each
def test_error_cap_bounds(data):
    by_hand = lift("differential/bounds", "error_cap_bounds_by_hand")
    found = mislib.error_cap_bounds(data, **ROLES, share=0.02)
    assert np.allclose(by_hand(data["y"], data["t"], 0.02), found.pieces[0], rtol=1e-3)


@each
@pytest.mark.parametrize("z", ["z", None])
def test_validated(data, z):
    by_hand = lift("differential/validation", "validated_by_hand")
    true = data.get("t_star", data["t"] ^ (data.index % 7 == 0))
    data = data.assign(truth=true.where(data.index % 3 == 0))
    fit = mislib.registry.METHODS["validated"].run(data, **ROLES, truth="truth", z=z)
    beta, error = by_hand(data["y"], data["t"], data["truth"], data.get(z))
    assert beta == pytest.approx(fit.params["beta"])
    # Assets have a long tail, so the library allows for errors there that went unseen.
    most = 1.001 if "t_star" in data else 1.5
    assert 0.999 < fit.std_errors["beta"] / error < most


@pytest.mark.parametrize("data", [*copies(SIMULATED)])
def test_the_five_line_estimator_is_the_librarys_at_a_weight_of_one(data):
    by_hand = lift("differential/validation", "corrected_gap_by_hand")
    # Errors whose outcomes lie between the two means put the best weight above one.
    true = data["t_star"] * (data.index % 4 == 0)
    data = data.assign(y=data["y"] + 10 * true, t=true)
    data.loc[(true == 1) & (data.index % 5 == 0), ["y", "t"]] = 3, 0
    data = data.assign(truth=true.where(data.index % 3 == 0))
    fit = mislib.registry.METHODS["validated"].run(data, **ROLES, truth="truth")
    assert any("a weight of 1.00" in note for note in fit.report.notes)
    gap = by_hand(data["y"], data["t"], data["truth"])
    assert gap == pytest.approx(fit.params["beta"], rel=1e-9)
    assert gap != pytest.approx(mislib.ols(data, **ROLES).params["beta"], rel=1e-4)


@pytest.mark.parametrize("data", [*copies(K401K)])
def test_known_rates(data):
    by_hand, x = lift("differential/validation", "known_rates_by_hand"), ["inc", "age"]
    fit = mislib.known_rates(data, **ROLES, controls=x, alpha0=0.01, alpha1=0.1)
    ours = by_hand(data["y"], data["t"], data[x], 0.01, 0.1)
    # The library puts back the noise that the controls fit by chance.
    assert ours == pytest.approx(fit.params["beta"], rel=len(x) / len(data))
