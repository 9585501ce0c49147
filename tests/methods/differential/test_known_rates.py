import numpy as np
import pandas as pd
import pytest
from validation_design import draw

import mislib

MODEL = dict(y="y", t="t", controls=["x"])
RATES = dict(alpha0=0.1, alpha1=0.2)
either = pytest.mark.parametrize("z", [{}, {"z": "z"}], ids=["ols", "iv"])


def sample(n=3000):
    data = draw(n, np.random.default_rng(0), differential=False, size=5)
    return data.assign(g=np.arange(n) % 3)


@either
@pytest.mark.parametrize("by", [None, "g"])
def test_exact_populations(z, by):
    frame = sample(600)
    yes = 0.1 + 0.7 * frame["t_star"]
    parts = [
        frame.assign(t=t, probability=p / 600) for t, p in enumerate([1 - yes, yes])
    ]
    people, method = mislib.Population(pd.concat(parts)), mislib.iv if z else mislib.ols
    found = mislib.known_rates(people, **MODEL, **z, **RATES, by=by).params["beta"]
    truth = method(people, **MODEL | dict(t="t_star"), **z, by=by).params["beta"]
    assert found == pytest.approx(truth, abs=1e-9)


@either
@pytest.mark.parametrize("by", [None, "g"])
def test_the_rates_errors_are_carried_in_full(z, by):
    data, errors, step = sample(), dict(alpha0=0.02, alpha1=0.03), 1e-7

    def fit(rates):
        return mislib.known_rates(data, **MODEL, **z, **rates, by=by)

    exact, noisy = fit(RATES), fit({k: (RATES[k], errors[k]) for k in RATES})
    moved = {k: fit(RATES | {k: RATES[k] + step}) for k in RATES}
    for table in [mislib.Estimate.tidy] + [lambda one: one.groups] * bool(by):
        added = sum(
            ((table(moved[k]) - table(exact))["estimate"] / step * errors[k]) ** 2
            for k in RATES
        )
        variance = table(exact)["std_error"] ** 2 + added
        assert np.allclose(table(noisy)["std_error"] ** 2, variance, rtol=1e-5)


@either
def test_the_variance_is_that_of_the_derivative_in_each_clusters_weight(z):
    data = sample().eval("c = c % 30")
    call, step = dict(**MODEL, **z, **RATES, weights="w", cluster="c"), 1e-6
    fit = mislib.known_rates(data, **call)
    frames = (data.eval(f"w = w * (1 + {step} * (c == {c}))") for c in range(30))
    moved = [mislib.known_rates(frame, **call).params["beta"] for frame in frames]
    found = np.linalg.norm(np.array(moved) - fit.params["beta"]) / step
    assert found == pytest.approx(fit.std_errors["beta"], rel=1e-4)


def test_iv_can_absorb_effects():
    call = dict(y="y", t="t", z="z", absorb="g")
    found = mislib.known_rates(sample(), **call, **RATES).tidy().iloc[0, :2]
    assert np.allclose(found, 0.7 * mislib.iv(sample(), **call).tidy().iloc[0, :2])


def test_rates_that_the_data_contradict():
    data = sample()
    with pytest.raises(mislib.NotIdentifiedError, match=r"allow only 60\.0% to"):
        mislib.known_rates(data, **MODEL, alpha0=0.6, alpha1=0.1)
    with pytest.raises(mislib.NotIdentifiedError, match="vary more than it does"):
        mislib.known_rates(data, **MODEL, alpha0=0.42, alpha1=0.45)
    with pytest.warns(mislib.IdentificationWarning, match="contradict these rates"):
        mislib.known_rates(data, **MODEL, z="z", alpha0=0.35, alpha1=0.2)
    mislib.known_rates(data, **MODEL, z="z", alpha0=(0.35, 0.1), alpha1=0.2)
    with pytest.warns(mislib.IdentificationWarning, match="too close to none"):
        mislib.known_rates(data, **MODEL, alpha0=(0.3, 0.12), alpha1=(0.3, 0.12))


@pytest.mark.parametrize(
    "options",
    [dict(alpha0=bad) for bad in (10, 0.9, None, "low", (0.1, -1), (0, 0, 0), np.nan)]
    + [dict(absorb="g")],
    ids=str,
)
def test_refusals(options):
    with pytest.raises(mislib.DataError, match=r"alpha0=|sum to|absorb"):
        mislib.known_rates(sample(500), **MODEL, **RATES | options)
