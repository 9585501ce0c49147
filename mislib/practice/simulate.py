"""A Monte Carlo study of any methods, on any design."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mislib.core.columns.population import generator
from mislib.core.columns.table import Table, as_list
from mislib.core.errors import DataError, NotIdentifiedError, check_count, listed
from mislib.core.progress import progress
from mislib.core.results import Estimate
from mislib.core.types import Data, Seed
from mislib.designs.base import Design
from mislib.interface import check_arguments, settled
from mislib.practice.monte_carlo import (
    Score,
    mean_row,
    median_row,
    score,
    sd_row,
    trials,
)
from mislib.registry import METHODS, choose, name_of

Draw = Callable[[int, np.random.Generator], Data]

# The samples in one task for joblib. No result depends on it.
_BATCH = 20


@dataclass(frozen=True)
class _Call:
    """A public method, its arguments and its target. Workers need no registry."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    truth: float

    def __call__(self, data: Data) -> Any:
        result = self.function.__wrapped__(data, **self.arguments)  # type: ignore[attr-defined]
        if isinstance(result, Estimate) and "beta" not in result.params:
            raise DataError("With these options there is no overall effect to score.")
        return result


def _truth(truth: Any, name: str) -> float:
    own = truth
    if isinstance(truth, Mapping):
        own = {name_of(key): value for key, value in truth.items()}.get(name)
    if not isinstance(own, Real) or not np.isfinite(float(own)):
        raise DataError(
            f"truth must give the effect that {name} should find: one number, or a dict "
            "with a number for each method."
        )
    return float(own)


def _calls(
    methods: Any, columns: list[Any], options: Any, truth: Any
) -> dict[str, _Call]:
    """Give each method the columns that are named for its roles, and its options."""
    if not isinstance(options, Mapping):
        raise DataError('options must be a dict, such as {"cluster": "village"}.')
    own = {
        name_of(key): value for key, value in options.items() if name_of(key) in METHODS
    }
    shared = {
        key: value for key, value in options.items() if name_of(key) not in METHODS
    }
    calls = {}
    for entry in choose(methods):
        if not isinstance(its := own.pop(entry.name, {}), Mapping):
            raise DataError(f"options must hold a dict for {entry.name}.")
        arguments = (
            {role: role for role in entry.roles if role in columns} | shared | {**its}
        )
        missing = [name for name in entry.needs if name not in arguments]
        if methods is None and not its and (missing or shared.keys() & entry.refuses):
            continue
        check_arguments(entry.name, arguments, entry.takes)
        if missing:
            raise DataError(
                f"{entry.name} needs {' and '.join(missing)}. Name the design's columns "
                "for their roles, and give anything else in options."
            )
        calls[entry.name] = _Call(entry.function, arguments, _truth(truth, entry.name))
    if own:
        raise DataError(f"options has {listed(own)}, which is not in methods.")
    if not calls:
        raise DataError("No method can run. Name the design's columns y, t and z.")
    return calls


def _batch(
    draw: Draw, calls: list[_Call], entropy: int, n: int, numbers: range
) -> list[list[tuple[Score, Exception | None]]]:
    """Score these replications. Each has its own stream, whoever runs it and with what."""
    generators = (np.random.default_rng([entropy, n, number]) for number in numbers)
    return [
        [
            (
                score(result, call.truth),
                result if isinstance(result, Exception) else None,
            )
            for call, result in zip(calls, results, strict=True)
        ]
        for results in trials(
            partial(draw, n), calls, generators, (NotIdentifiedError, DataError)
        )
    ]


def _summary(scores: pd.DataFrame) -> dict[str, float]:
    answers = scores[scores["answered"]]
    errors = answers["error"].dropna().to_numpy()
    silent = scores["answered"] & ~scores["covers"] & ~scores["warned"]
    rows = [
        mean_row("bias", errors),
        sd_row("sd", errors),
        mean_row("coverage", answers["covers"].to_numpy()),
        mean_row("power", answers["excludes_zero"].to_numpy()),
        # A width can be infinite, so this median does not interpolate.
        median_row("width", answers["width"].to_numpy(), "inverted_cdf"),
        mean_row("warned", scores["warned"].to_numpy()),
        mean_row("no_answer", ~scores["answered"].to_numpy()),
        mean_row("silent_miss", silent.to_numpy()),
    ]
    values = {row["statistic"]: row["value"] for row in rows}
    return values | {f"{row['statistic']}_mc_se": row["mc_se"] for row in rows}


def simulate(
    design: Design | Draw,
    *,
    n: int | Iterable[int] = 1000,
    methods: Any = None,
    truth: float | Mapping[str, float] | None = None,
    replications: int = 500,
    options: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    jobs: int = 1,
) -> pd.DataFrame:
    """Draw many samples from a design, and see how each method does on them.

    All methods get the same samples. Each sample has its own random stream, so a row
    does not depend on `jobs`, or on the other methods and sizes. Nothing warns: cautions
    are counted. A long run shows a progress bar.

    Parameters
    ----------
    design : Design or callable
        One of `mislib.designs`, or a function from ``(n, rng)`` to a frame. A method
        gets the columns that are named for its roles: ``y``, ``t``, ``z``, ``v``, ``u``,
        ``ta``, ``tb`` and ``truth``.
    n : int or list of int
        The sample sizes.
    methods : str or list of str, optional
        The methods, or their names. By default, each in `compare` that the columns and
        options allow.
    truth : float or dict, optional
        The effect to score against, or one for each method. By default, the design's
        ``beta`` if that is one number. Where effects vary, methods with an instrument
        aim at the compliers' effect, which may be another.
    replications : int
        The number of samples of each size.
    options : dict, optional
        Arguments for every method, and under a method's name a dict of its own, as in
        ``{"cluster": "village", "known_rates": {"alpha0": 0.1, "alpha1": 0.2}}``.
    seed : int or Generator
        The source of the samples.
    jobs : int
        The number of processes; -1 uses every core. They are spread by joblib.

    Returns
    -------
    DataFrame
        A row for each ``n`` and ``method``, with its ``truth``. Over the samples with an
        answer:

        - ``bias`` and ``sd``, of the estimate or of the bounds' point nearest the truth.
          A confidence set has neither;
        - ``coverage`` and ``power``: the shares of intervals that hold the truth, and
          that exclude zero. An empty set is an answer that holds neither;
        - ``width``: the median length of the interval.

        Over all samples:

        - ``warned``: the share with an answer and a caution;
        - ``no_answer``: the share that the method refused, most often for this ``reason``;
        - ``silent_miss``: the share whose interval missed, with no caution.

        Each has its Monte Carlo standard error, as in ``coverage_mc_se``.

    Raises
    ------
    DataError
        If a method that you named lacks a column or an option, or raises a `DataError`
        on every sample.

    Examples
    --------
    >>> import mislib
    >>> design = mislib.designs.DiTragliaGarciaJimeno(beta=1)
    >>> found = mislib.simulate(design, n=4000, methods=["iv", "iv_bounds"], replications=20)
    >>> found[["method", "coverage"]].to_numpy().tolist()
    [['iv', 0.0], ['iv_bounds', 1.0]]
    """
    from joblib import Parallel, delayed  # Slow to import.

    draw = getattr(design, "draw", design)
    if not callable(draw) or isinstance(design, type):
        raise DataError(
            "design must be a design, such as mislib.designs.CommonGround(), or a "
            "function from (n, rng) to a frame."
        )
    sizes = [check_count("n", size, 2, 10**9) for size in as_list(n) or [n]]
    count = check_count("replications", replications, 2, 10**7)
    if check_count("jobs", jobs, -1, 10**4) == 0:
        raise DataError("jobs=0 would run nothing. Give a count, or -1 for every core.")
    entropy = int(generator(seed).integers(2**63))
    columns = Table(draw(sizes[0], np.random.default_rng(entropy))).names
    truth = getattr(design, "beta", None) if truth is None else truth
    calls = _calls(methods, columns, settled(options or {}), truth)

    batches = [
        range(count)[start : start + _BATCH] for start in range(0, count, _BATCH)
    ]
    rows = []
    for size in dict.fromkeys(sizes):
        task = delayed(partial(_batch, draw, list(calls.values()), entropy, size))
        done = Parallel(int(jobs), return_as="generator")(map(task, batches))
        samples = [
            one for batch in progress(done, f"n={size}", len(batches)) for one in batch
        ]
        for name, outcomes in zip(calls, zip(*samples, strict=True), strict=True):
            scores, refusals = zip(*outcomes, strict=True)
            if methods is not None and all(
                isinstance(one, DataError) for one in refusals
            ):
                raise DataError(
                    f"{name} refused every sample of {size:,}: {refusals[0]}"
                )
            reasons = Counter(str(one) for one in refusals if one is not None)
            row = {"n": size, "method": name, "truth": calls[name].truth}
            reason = max(reasons, key=reasons.__getitem__, default="")
            rows.append(row | _summary(pd.DataFrame(scores)) | {"reason": reason})
    return pd.DataFrame(rows)
