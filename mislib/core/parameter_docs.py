"""Docstring entries for the arguments that several methods share.

A line such as ``{data y t}`` in a method's docstring expands to these. The options
follow ``{shared}``, and a method shows those that it takes.

{data}
data : DataFrame, path or Population
    A pandas, polars or Arrow table, or a file for `read_table`. It is never changed.
    Rows with a missing value in a column that is used are dropped and counted.

{y}
y : str
    The outcome.

{t}
t : str
    The reported treatment: 0/1, boolean or yes/no. For other codes, see `coded`.

{proxies}
ta, tb : str
    Indicators of "clearly treated" and "clearly untreated", as built by `proxies`.
    Both are 0 where the answer is unclear.

{instruments}
z : str or list of str
    The instruments: columns, or a formula as for `controls`. Numbers enter linearly;
    text and categoricals as dummies.

{cells}
z : str or list of str
    A discrete instrument, used as a category. With several, or a formula, each
    combination of values is one category. For a continuous one, see `binned`.

{moments}
equalities : {"higher_moments", "always", "exogenous", None}
    The moment equalities: those of `higher_moments`, those of `mahajan`, or none.
    They are left out, with a note, when the first stage is weak. Higher moments are
    left out for an outcome with a limit or one long tail, such as a count or an income,
    whose variance changes with its mean. ``"always"`` keeps them for such an outcome.
nondifferential : bool
    Whether to use the inequalities of `sharp_set`, as well as those of `iv_bounds`.
as_published : bool
    Use the paper's exact procedure, which depends on the origin of `y`. It needs a
    binary instrument, and takes no controls, weights or clusters.
draws : int
    The number of simulated statistics.
seed : int or Generator
    The source of those draws.

{shared}
controls : list of str or str, optional
    Columns, or a formula such as ``"age + C(region)"``. Text and categoricals
    become dummies. A formula runs as Python code, so pass only your own.
by : str or list of str, optional
    Discrete covariates. Everything is estimated within each group, and averaged by
    the groups' shares of the sample. The summary names the target.
weights : str, optional
    Sampling weights.
cluster : str or list of two str, optional
    Clusters, or two columns for two-way clusters. Without them, errors are
    heteroskedasticity-robust.
strata : str or list of str, optional
    Strata. `cluster` is then the sampling unit within a stratum, and intervals use
    the t distribution on the units less the strata.
replicates : Replicates, optional
    Replicate weights, in place of `strata` and `cluster`. Give `weights` too.
subset : str, optional
    A yes/no column. The estimate uses the rows with a yes, and its variance the
    whole design.
errors : {None, "jackknife"}
    Leave out one cluster, or one row, at a time, and use t intervals on the
    effective number of them. For few or unequal clusters, and many dummies.
level : float
    The confidence level.
absorb : str or list of str, optional
    Fixed effects with any number of levels, one for each column. They are taken out
    of every variable, and neither they nor an intercept is reported.
lags : int, optional
    Use Newey-West errors, with Bartlett weights on this many lags.
time : str, optional
    With `lags`, the column of periods: numbers or dates. A period with no row stays
    a gap, and rows of one period may be dependent in any way. By default each row
    is a period.
"""

import re

_TEXT = __doc__ or ""  # Python can be told to drop docstrings.
ENTRIES = dict(re.findall(r"(?m)^\{(\w+)\}\n((?:.+\n)+)", _TEXT))
OPTION_ENTRIES = {
    entry.partition(" ")[0]: entry.rstrip()
    for entry in re.split(r"(?m)^(?=\w)", ENTRIES.get("shared", ""))[1:]
}
