"""Every method's answer under every option. Run on a release, it prints its pin file."""

import json
import warnings

import numpy as np
from every_method import CASES, DESIGNS, REFUSALS, arguments, designed, numbers, takes

import mislib

OPTIONS = DESIGNS | {
    "plain": {},
    "level": dict(level=0.7),
    "controls": dict(controls=["x"]),
    "formula": dict(controls="x + I(x**2) + C(g)"),
    "absorb": dict(absorb="s"),
    "subset": dict(subset="kept", strata="pair", cluster="c"),
    "by": dict(by="g"),
    "by, clusters": dict(by="g", cluster="c", weights="w"),
    "by, jackknife": dict(by="g", cluster="few", errors="jackknife"),
}
# A long table is pinned by its first rows, and by the size of each column.
ROWS = 3


def calls(name):
    """Yield a label and the arguments, for each shared option and each of its own."""
    for label, options in OPTIONS.items():
        if options.keys() <= takes(name).keys():
            yield label, arguments(name, options.keys() & {"controls"}) | options
    for variant in CASES[name].variants:
        yield str(variant), arguments(name) | variant


def answer(name, options):
    """Return the numbers and the count of warnings, or the kind of refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = getattr(mislib, name)(designed(name), **options)
        except REFUSALS as error:
            return {"refusal": type(error).__name__}
    table = numbers(result).drop(columns="pvalue", errors="ignore").to_numpy(float)
    tests = [result] if name == "gms_test" else getattr(result, "tests", {}).values()
    found = [
        *table[:ROWS].ravel(),
        *np.abs(table[ROWS:]).sum(axis=0)[: table[ROWS:].size],
    ]
    found += [result.report.df, *(test.pvalue for test in tests)]
    found += [stage.f for stage in result.report.first_stages[:2]]
    return {"numbers": [float(f"{x:.8g}") for x in found], "warnings": len(caught)}


if __name__ == "__main__":
    lines = [
        f"{json.dumps(f'{name}: {label}')}: {json.dumps(answer(name, options))}"
        for name in CASES
        for label, options in calls(name)
    ]
    print("{", ",\n".join(lines), "}", sep="\n")
