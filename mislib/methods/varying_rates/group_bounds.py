"""The bounds of `exogenous_bounds` in one group, and their confidence limits."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mislib import core, theory
from mislib.core import Array, Block, Fit, Linearised, Piece, Sample

# A share or a correlation below this is rounding error.
ZERO = 1e-12
# Places in a group's statistics. The means of the cells follow them.
_SIGN, _OLS, _NOTHING, _REVERSE, _BRANCHES, _MEANS = 0, 1, 2, 3, (4, 5), 6


class _Limit(NamedTuple):
    """A confidence limit: ``value`` moved outwards by its error, and then by `extra`.

    `slopes` carry the statistics' error into ``value``, the best of `rivals` choices.
    """

    value: float
    slopes: Array
    rivals: int = 1
    extra: float = 0.0

    def scaled(self, unit: float) -> "_Limit":
        """Return the limit of `unit` times the quantity."""
        extra = abs(unit) * self.extra
        return _Limit(unit * self.value, unit * self.slopes, self.rivals, extra)


def _critical(tail: float, rivals: Sequence[int], df: float) -> float:
    """Apply Bonferroni's correction for every combination of the rival choices."""
    return float(core.tail_quantile(np.log(tail) - np.log(rivals).sum(), df))


def _report_cells(sample: Sample) -> tuple[core.Factor, list[Array], list[str]]:
    """Cross the report with the instrument, and list the usable cells of each report.

    Any union of cells gives a valid bound, so the small cells of a report are merged.
    """
    reports, cells, notes = sample.reports, sample.cells, []
    rows, count = core.positions(sample.rows), 2 * len(cells) + 2
    report = reports.codes[rows]
    codes = 2 * (cells.codes[rows].astype(np.int64) + 1) + report
    seen = np.bincount(codes, minlength=count) > 0
    if not (seen[::2] & seen[1::2]).any():
        raise core.NotIdentifiedError(
            f"{reports.name!r} does not vary within any value of {cells.name!r}, so "
            "the effect's sign is unknown. Leave out z."
        )
    small = core.are_small(sample, codes, count)
    if merged := int(np.sum(small & seen)):
        notes.append(
            f"{merged} of the cells of {reports.name!r} by {cells.name!r} have under "
            f"{core.SMALL_CELL} rows or {core.FEW_IN_CELL} clusters, and could set a "
            "bound by chance. They are merged within each report, and left out if still "
            "small."
        )
        codes = np.where(small[codes], report, codes)
        small = core.are_small(sample, codes, count)
    crossed = core.from_codes(cells.name, codes, sample.rows, sample.size)
    labels = crossed.labels
    sides = [np.flatnonzero(labels % 2 == value) for value in (0, 1)]
    return crossed, [s[~small[labels[s]]] if len(s) > 1 else s for s in sides], notes


def _statistics(value: Array) -> Array:
    """Map second moments, net of the controls, and cell means to a group's statistics.

    Outer bounds appear as reciprocals, which stay smooth as Cov(y, t) passes zero.
    """
    within, var_y, cov, var_t, share = core.entries(value[..., :5])
    ols, reverse = cov / var_t, cov / var_y
    explained = 1 - var_t * (1 - ols * reverse) / (share * (1 - share))
    # In units of d, the bound's b is the share of Var(t) that is explained.
    branches = [reverse / end for end in theory.bollinger_bounds(explained, 1, share)]
    head = np.stack([within, ols, 0 * ols, reverse, *branches], axis=-1)
    return np.concatenate([head, value[..., 5:]], axis=-1)


def _second_moments(
    sample: Sample, cells: core.Factor, net: core.Features
) -> Linearised:
    """Return the first moments that `_statistics` takes, from the `net` y and t."""
    centres = core.cell_means(sample, cells, net).value

    def products(block: Block) -> Array:
        net_y, net_t = both = net(block)
        within = (both - centres[cells.codes[block]].T).prod(axis=0)
        return np.array([within, net_y**2, net_y * net_t, net_t**2, sample.t.at(block)])

    # Errors in the residuals' own coefficients have no first-order effect.
    return core.cell_means(sample, sample.everyone, products)


def fit_group_bounds(sample: Sample) -> Fit:
    """Estimate one group's two confidence limits, with its `GroupBounds` as details."""
    core.require_cells(sample, sample.reports)
    remarks: list[core.Remark] = []
    model = core.Regressions(sample, [sample.y, sample.t])
    model.residual_spread(sample.t)
    scale = model.residual_spread(sample.y)
    forms = np.array([model.form(sample.y) / scale, model.form(sample.t)])
    net = partial(model.at, model.residual(forms))
    has_z = "z" in sample.roles
    parts = [_second_moments(sample, sample.cells if has_z else sample.everyone, net)]
    # Each inner bound is the largest gap between two sets of the statistics.
    inner = {"ols": [np.array([_NOTHING]), np.array([_OLS])]}
    if has_z:
        crossed, sides, merged = _report_cells(sample)
        parts.append(core.cell_means(sample, crossed, lambda block: net(block)[:1]))
        inner["proposition_1"] = [side + _MEANS for side in sides]
        remarks += merged
    joint = core.stack(*parts).through(_statistics)
    cov, notes = core.noted_covariance(sample, joint)
    found = GroupBounds(sample, joint.value, cov, scale, inner)
    pairs = ((one.value, one.slopes) for one in found.own_limits)
    values, slopes = zip(*pairs, strict=True)
    remarks += found.doubts(sample.y.name, sample.t.name)
    return Fit(
        ["lower", "upper"],
        joint.mapped(np.array(values), np.array(slopes)),
        remarks=[*model.remarks, *notes, *remarks],
        details=found,
    )


class GroupBounds:
    """The bounds of one `by` group, from its `_statistics`. It keeps none of the data.

    The effect's size and its sign are found separately. Sizes are in units of `scale`.
    """

    def __init__(
        self,
        sample: Sample,
        value: Array,
        cov: Array,
        scale: float,
        inner: Mapping[str, list[Array]],
    ) -> None:
        self._nobs, self._level = sample.nobs, sample.level
        self._df, self._unit = core.degrees_of_freedom(sample), np.eye(len(value))
        self._value, self._cov, self.scale, self._inner = value, cov, scale, inner
        self._error = np.sqrt(np.diag(self._cov).clip(0))
        self.sign = -1 if self._value[_SIGN] < 0 else 1

        self._sizes = {"ols": abs(self._value[_OLS])}
        if "proposition_1" in inner:
            no, yes = (self.sign * self._value[s] for s in self._inner["proposition_1"])
            self._sizes["proposition_1"] = float(theory.lower_bound(no, yes))
        least = max(self._sizes.values())
        self._outer = {"bollinger": _BRANCHES, "reverse": (_REVERSE,)}
        for name, places in self._outer.items():
            reciprocal = np.abs(self._value[list(places)]).min()
            self._sizes[name] = 1 / reciprocal if reciprocal > ZERO else np.inf
        outer = self._sizes["bollinger"]
        self.is_empty = least > outer * (1 + 1e-9)
        self.ends = np.sort(self.sign * self.scale * np.array([least, outer]))
        if abs(self._value[_SIGN]) <= ZERO:
            self.ends = self.scale * np.array([-outer, outer])
        self.own_limits = self._choose_limits(self._level)

    def is_signed(self, level: float) -> bool:
        """Tell whether the data settle the effect's sign."""
        margin = core.critical_value(level, self._df) * self._error[_SIGN]
        return bool(abs(self._value[_SIGN]) > max(margin, ZERO))

    def doubts(self, y: str, t: str) -> list[core.Remark]:
        """Note a sign that is unclear or disputed, and caution against an empty set."""
        remarks: list[core.Remark] = []
        if not self.is_signed(self._level):
            remarks.append(
                f"The association of {y!r} with {t!r} is not significant, so the "
                "effect's sign is unclear. The interval allows for both signs."
            )
        elif self.sign * self._value[_OLS] < -ZERO:
            remarks.append(
                "Pooled OLS has the opposite sign to the slopes within the "
                "instrument's values, as varying error rates allow. The bounds take "
                "their sign from those slopes, and only their size from pooled OLS."
            )
        if self.is_empty:
            remarks += core.contradicted(
                "Proposition 1's bound lies beyond Bollinger's, so the set is empty. "
                "Unless that is chance, the treatment is endogenous, the errors are "
                f"differential, or the instrument affects {y!r} directly."
            )
        return remarks

    def _inner_limit(self, names: Sequence[str], tail: float) -> tuple[float, _Limit]:
        """Return a lower limit for the size, from gaps that may be the largest."""
        sides = [self._inner[name] for name in names]
        pairs = [(a, b) for no, yes in sides for b in yes for a in no]
        # A gap taken either way round is no larger than the effect's size.
        low, high = np.array([*pairs, *(pair[::-1] for pair in pairs)]).T
        gaps, cov, unit = self._value[high] - self._value[low], self._cov, self._unit
        variances = (cov[high, high] + cov[low, low] - 2 * cov[high, low]).clip(0)
        best = gaps.argmax()
        shared = cov @ (unit[high[best]] - unit[low[best]])
        apart = variances + variances[best] - 2 * (shared[high] - shared[low])
        noise = core.tie_threshold(self._nobs) ** 2 * apart.clip(0)
        rivals = int(np.sum((gaps[best] - gaps) ** 2 <= noise))
        limits = gaps - _critical(tail, [rivals], self._df) * np.sqrt(variances)
        k = limits.argmax()  # A smaller gap may win by being more precise.
        return max(limits[k], 0), _Limit(gaps[k], unit[high[k]] - unit[low[k]], rivals)

    def _outer_limit(self, name: str, tail: float) -> tuple[float, _Limit]:
        """Return an upper limit for the size, by inverting that of its reciprocal.

        The size is below the larger branch, so the larger limit needs no correction.
        """
        floors = np.abs(self._value) - _critical(tail, [1], self._df) * self._error
        k = min(self._outer[name], key=lambda place: floors[place])
        value = self._value[k]
        if min(floors[k], abs(value)) <= ZERO:
            return np.inf, _Limit(0, 0 * self._value, extra=np.inf)
        slopes = -self._unit[k] / (value * abs(value))
        linear = (2 * abs(value) - floors[k]) / value**2
        size = 1 / floors[k]
        return size, _Limit(1 / abs(value), slopes, extra=size - linear)

    def details(self) -> pd.DataFrame:
        """Return each bound with its one-sided limit."""
        tail = 1 - self._level
        limits = {name: self._inner_limit([name], tail)[0] for name in self._inner}
        limits |= {name: self._outer_limit(name, tail)[0] for name in self._outer}
        table = np.array([(self._sizes[name], limits[name]) for name in limits])
        index = pd.Index(list(limits), name="bound")
        signed = self.sign * self.scale * table + 0.0
        return pd.DataFrame(signed, index, ["estimate", "limit"])

    def limits(self, level: float) -> list[_Limit]:
        """Return the interval's lower and upper limit, signed and in the units of y."""
        return self.own_limits if level == self._level else self._choose_limits(level)

    def _choose_limits(self, level: float) -> list[_Limit]:
        tail = (1 - level) / 2
        inner = self._inner_limit(list(self._inner), tail)[1]
        outer = self._outer_limit("bollinger", tail)[1]
        chosen = [(outer, -1), (outer, 1)]
        if self.is_signed(level):
            chosen = [(inner, self.sign), (outer, self.sign)][:: self.sign]
        return [limit.scaled(sign * self.scale) for limit, sign in chosen]

    def error(self, slopes: Array) -> float:
        """Return the standard error of a combination of the statistics."""
        return float(np.sqrt(max(slopes @ self._cov @ slopes, 0)))


def confidence_interval(
    ends: core.Numbers, groups: Sequence[GroupBounds], shares: Array, level: float
) -> list[Piece]:
    """Move the average of the groups' ends outwards, as each one's limit requires.

    `ends` has the averages' errors for the limits chosen at the call's level. Where `level`
    chooses others, the triangle inequality bounds the error.
    """
    found = []
    chosen = [(group, group.limits(level), group.own_limits) for group in groups]
    for side, (name, outwards) in enumerate([("lower", -1), ("upper", 1)]):
        limits = [now[side] for _, now, _ in chosen]
        moved = [g.error(now[side].slopes - was[side].slopes) for g, now, was in chosen]
        error = ends.errors[name] + float(shares @ moved)
        if len(groups) == 1:
            error = groups[0].error(limits[0].slopes)
        margin = _critical((1 - level) / 2, [one.rivals for one in limits], ends.df)
        centre = float(shares @ [one.value + outwards * one.extra for one in limits])
        end = centre + outwards * margin * error
        if all(group.is_signed(level) and group.sign == -outwards for group in groups):
            end = end if end * outwards < 0 else 0.0
        found.append(float(end))
    low, high = found
    if not any(group.is_empty for group in groups):
        lower, upper = core.average([group.ends for group in groups], shares)
        low, high = min(low, lower), max(high, upper)
    return [(low, high)] if low <= high else []
