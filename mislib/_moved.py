"""Module paths of earlier releases, which programs may still import."""

import sys
from functools import partial
from importlib import import_module

MOVED = {
    "cdc": "datasets.cdc",
    "practice.assumed_rates": "practice.sensitivity",
    "practice.comparison": "practice.views",
    "methods.naive": "methods.exogenous.naive",
    "methods.exogenous": "methods.exogenous.mahajan_frazis",
    "methods.lewbel": "methods.exogenous.lewbel",
    "methods.chen_hu_lewbel": "methods.exogenous.chen_hu_lewbel",
    "methods.iv_bounds": "methods.higher_moments.iv_bounds",
    "methods.sharp_set": "methods.higher_moments.sharp_set",
    "methods.higher_moments": "methods.higher_moments.estimator",
    "methods.gms": "methods.higher_moments.gms",
    "methods.threshold_rates": "methods.varying_rates.threshold_rates",
    "methods.varying_rates": "methods.varying_rates.estimator",
    "methods.exogenous_bounds": "methods.varying_rates.exogenous_bounds",
    "methods.minimum_resampling": "methods.varying_rates.minimum_resampling",
    "methods.mr_late": "methods.mr_late.binary",
    "methods.mr_late_baselines": "methods.mr_late.baselines",
    "methods.mr_late_levels": "methods.mr_late.levels",
    "methods.proxies": "methods.mr_late.proxies",
    "methods.sensitivity": "methods.mr_late.naive_bias",
}


def keep_old_paths() -> None:
    """Make each old path lead to the module that took its place."""
    for old, new in (("mislib." + a, "mislib." + b) for a, b in MOVED.items()):
        module = import_module(new)
        if old in sys.modules:  # The old module's name is now its Part's folder's.
            vars(sys.modules[old])["__getattr__"] = partial(getattr, module)
            continue
        parent, _, name = old.rpartition(".")
        setattr(sys.modules[parent], name, module)
        inside = [path for path in sys.modules if f"{path}.".startswith(f"{new}.")]
        for loaded in inside:
            sys.modules[loaded.replace(new, old)] = sys.modules[loaded]
