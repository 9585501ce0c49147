import numpy as np
import pytest

import mislib
from mislib.designs import CommonGround
from mislib.registry import METHODS
from mislib.replication.studies import all_methods as methods

MODEL = dict(y="y", t="t", z="z")
BROKEN = dict(rho=0.5, drift=0.03, differential=0.05, sorting=0.5, strength=0.5)


@pytest.mark.parametrize(
    "changes", [BROKEN, dict(spread=0.5), dict(heavy_tails=True), dict(sum_drift=0.1)]
)
def test_draws_match_the_population(changes):
    design = CommonGround(**changes)
    people, data = design.population(), design.draw(200_000)
    for expression in ("y*t*z", "y*ta", "y*tb*z", "t*z*v", "effect*t_star", "abs(y)"):
        values = data.eval(expression)
        assert abs(values.mean() - people.mean(expression)) < 4 * values.sem()


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_the_error_has_the_stated_variance(heavy_tails):
    people = CommonGround(rho=0.5, heavy_tails=heavy_tails).population()
    assert people.mean("(y - t_star)**2") == pytest.approx(0.25, abs=1e-9)


def test_sum_drift_moves_both_rates_and_both_chances_of_a_clear_answer():
    people = CommonGround(sum_drift=0.1).population()
    for z, step in enumerate([-0.05, 0, 0.05]):
        untreated, treated = (people.where(f"z == {z} and t_star == {t}") for t in "01")
        rates = [untreated.mean("t"), treated.mean("1 - t")]
        unclear = [untreated.mean("1 - tb"), treated.mean("1 - ta")]
        assert rates + unclear == pytest.approx(np.array([0.1, 0.2, 0.1, 0.3]) + step)


def test_a_cell_draws_its_own_sample_size(monkeypatch):
    sizes, draw = [], methods.draw

    def counted(*arguments):
        sizes.append(len(data := draw(*arguments)))
        return data

    monkeypatch.setattr(methods, "draw", counted)
    for design in ("selection on gains", "selection on gains, large n"):
        methods.STUDIES[0].compute({"design": design, "estimator": "ols"}, 2)
    assert sizes == [5000, 5000, 50_000, 50_000]


@pytest.mark.parametrize(
    "changes",
    [
        dict(rho=2),
        dict(drift=0.2),
        dict(strength=2),
        dict(sum_drift=0.3),
        dict(sum_drift=-0.1, drift=0.06),
    ],
)
def test_impossible_designs_are_refused(changes):
    with pytest.raises(mislib.DataError, match=next(iter(changes))):
        CommonGround(**changes)


def test_the_local_target_is_the_compliers_effect():
    setting = methods.SETTINGS["selection on gains"]
    people = setting.design.population()
    gain, share = (
        people.mean(what, "z == 2") - people.mean(what, "z == 0")
        for what in ("effect * t_star", "t_star")
    )
    assert np.isclose(methods.target(setting, METHODS["iv"]), gain / share)


def test_the_stated_average_effects_are_the_designs():
    for name, setting in methods.SETTINGS.items():
        if name == "ks22":
            assert setting.average == np.mean(setting.design.beta)
        elif "effect" in setting.design.draw(5):
            assert np.isclose(
                setting.average, setting.design.population().mean("effect")
            )
