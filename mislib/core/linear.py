"""Linear regressions, all read off one weighted matrix of cross-products.

A *form* is a vector of coefficients that stands for a linear combination of the
variables. Fitted values and residuals are forms, so they cost no pass over the rows.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mislib.core.basics import Array, Block, NotIdentifiedError, Remark, listed
from mislib.core.columns.variables import Variable, positions
from mislib.core.cross_products import REDUNDANT, read_precisely
from mislib.core.delta import Linearised
from mislib.core.resampling import in_regression
from mislib.core.sample import Sample


class Coefficient(NamedTuple):
    """An estimate whose influence function is a sum of products of two forms."""

    value: float
    products: Sequence[tuple[Array, Array]]


class Index(NamedTuple):
    """A first stage for `treatment`: the `form` that is the fit of `target` on `basis`."""

    treatment: Variable
    basis: Array
    target: Array
    form: Array


class Stages(NamedTuple):
    """The variables whose take-up so many `instruments` move.

    `contrast` is each row's weight in the effect, by which clusters are counted. By
    default it is that of the report's regression on the instruments.
    """

    names: Sequence[str] = ()
    instruments: int = 1
    contrast: Variable | None = None
    remarks: Sequence[Remark] = ()


class Regressions:
    """Regressions among `variables`, each with an intercept and the sample's controls.

    The sample's absorbed effects are taken out of every variable first. Controls and
    instruments that are collinear with earlier ones are left out, as `remarks` then says.
    """

    def __init__(self, sample: Sample, variables: Sequence[Variable]) -> None:
        self.sample = sample
        self._variables = [*variables, *sample.controls]
        self._means, self._read = read_precisely(sample, self._variables)
        self._constant = np.eye(len(self._variables) + 1)[0]
        self._forms, self.products = self._read.forms, self._read.columns.products
        self._is_definite, self.remarks = True, list[Remark](self._read.cautions)
        self._span_controls(sample.controls)

    def _span_controls(self, controls: Sequence[Variable]) -> None:
        no_forms = np.empty((0, len(self._constant)))
        self.controls, self._control_basis = self._span(controls, no_forms, "controls")

    def lead(self, treatment: Variable) -> Variable:
        """Return the `treatment`, unless the controls determine it and some hold it.

        The first of those then takes its place, and is a control no more.
        """
        form, terms = self.form(treatment), [x for x in self.controls if x.flipped]
        if not terms or not self.is_explained(form, self.residual(form)):
            return treatment
        self._span_controls([one for one in self.controls if one is not terms[0]])
        self.remarks.append(
            f"There is no beta, since {treatment.name!r} does not vary once the controls "
            "and effects are held fixed. The other terms that hold it have coefficients."
        )
        return terms[0]

    def with_products(self, products: Array) -> Self:
        """Return these regressions on another estimate of the cross-`products`.

        It need not be that of any rows, so a residual's variance can come out negative.
        """
        model = copy(self)
        model.products, model._is_definite = products / products[0, 0], False
        shifts, model.remarks = self._forms @ model.products[0], [*self.remarks]
        model._forms = self._forms - np.outer(shifts, self._constant)
        model._means = self._means + shifts
        model._span_controls(self.controls)
        if lost := [one.name for one in self.controls if one not in model.controls]:
            raise NotIdentifiedError(f"No variance is left of {listed(lost)}.")
        return model

    def moves(self, variables: Sequence[Variable]) -> Array:
        """Return how far the columns behind `products` move with each variable."""
        places = [self._variables.index(one) for one in variables]
        return np.insert(self._read.recipes[:, places].T, 0, 0, axis=1)

    def fixed_basis(self) -> Array:
        """Return the constant and the controls without the treatment, made orthonormal."""
        fixed = self._control_basis[: sum(not one.flipped for one in self.controls)]
        return np.vstack([self._constant, fixed])

    def form(self, variable: Variable) -> Array:
        """Return the form of a variable less its mean."""
        return self._forms[self._variables.index(variable)]

    def forms(self, variables: Sequence[Variable]) -> Array:
        """Stack the forms of several variables."""
        return self._forms[[self._variables.index(one) for one in variables]]

    def net(self, outcome: Variable, psi: Array) -> Array:
        """Return the form of an outcome, less the last controls times `psi`."""
        last = self.controls[len(self.controls) - len(psi) :]
        return self.form(outcome) - psi @ self.forms(last)

    def variable(self, name: str, form: Array) -> Variable:
        """Return a form as a variable. Equal rows get exactly equal values."""
        return self._read.columns.variable(name, form)

    def at(self, forms: Array, block: Block) -> Array:
        """Evaluate forms on a block of rows."""
        return self._read.columns.at(forms, block)

    def mean(self, variable: Variable) -> float:
        """Return a variable's mean."""
        return self._means[self._variables.index(variable)]

    def cov(self, left: Array, right: Array) -> Array:
        """Return the covariances between forms, or between stacks of forms."""
        return left @ self.products @ right.T

    def fitted(self, form: Array, basis: Array) -> Array:
        """Project a form on an orthonormal basis."""
        return self.cov(form, basis) @ basis

    def residual(self, form: Array, basis: Array | None = None) -> Array:
        """Return what the controls, and an instruments' `basis`, leave of a form."""
        if self.controls:
            form = form - self.fitted(form, self._control_basis)
        return form if basis is None else form - self.fitted(form, basis)

    def residual_spread(self, variable: Variable) -> float:
        """Return the standard deviation that the controls leave, which must not be zero."""
        form = self.form(variable)
        rest = self.residual(form)
        if self.is_explained(form, rest):
            raise NotIdentifiedError(f"The controls explain all of {variable.name!r}.")
        return float(np.sqrt(self.cov(rest, form)))

    def used_up(self) -> float:
        """Return the share of independent noise that the controls fit by chance."""
        sample = self.sample
        if sample.weights is None or sample.is_population:
            return 0.0 if sample.is_population else len(self.controls) / sample.nobs
        pieces = (self.at(self._control_basis, b) * w for b, w in sample.blocks())
        return float(sum(np.vdot(piece, piece) for piece in pieces))

    def is_explained(self, form: Array, rest: Array) -> bool:
        """Tell whether `rest`, a part of `form`, is no more than rounding error."""
        return bool(self.cov(rest, rest) <= REDUNDANT * self.cov(form, form))

    def _span(
        self, variables: Sequence[Variable], given: Array, role: str
    ) -> tuple[list[Variable], Array]:
        """Orthonormalise `variables` against `given` and each other (Gram-Schmidt)."""
        kept, redundant, basis = [], [], given
        for variable in variables:
            rest = self.form(variable)
            # The second round removes the first's rounding error.
            for _ in range(2 if len(basis) else 0):
                rest = rest - self.fitted(rest, basis)
            variance = self.cov(rest, rest)
            if variance <= self._read.floors[self._variables.index(variable)]:
                redundant.append(variable.name)
            else:
                kept.append(variable)
                basis = np.concatenate([basis, [rest / np.sqrt(variance)]])
        if redundant:
            self.remarks.append(
                f"Left out of the {role}, as constant or collinear with other "
                f"regressors: {listed(redundant)}."
            )
        self.sample.require_rows(len(basis) + 1)
        return kept, basis[len(given) :]

    def basis(self, instruments: Sequence[Variable]) -> Array:
        """Return an orthonormal basis of the instruments, net of the controls."""
        kept, basis = self._span(instruments, self._control_basis, "instruments")
        if not kept:
            raise NotIdentifiedError(
                f"{listed(v.name for v in instruments)} does not vary once the "
                "controls are held fixed. Remove the controls that determine it."
            )
        return basis

    def index(
        self, treatment: Variable, basis: Array, target: Array | None = None
    ) -> Index:
        """Fit `treatment`, or another `target`, on a basis. Refuse a fit that is no use."""
        form = self.form(treatment)
        target = form if target is None else target
        index = self.fitted(target, basis)
        if self.is_explained(form, self.residual(form)):
            raise NotIdentifiedError(
                f"{treatment.name!r} does not vary once the controls are held fixed."
            )
        variances = self.cov(form, form) * self.cov(index, index)
        is_unrelated = self.cov(form, index) ** 2 <= REDUNDANT * variances
        if is_unrelated or self.is_explained(target, index):
            raise NotIdentifiedError(
                f"The instrument does not move {treatment.name!r} at all in this "
                "sample, so there is no first stage to divide by."
            )
        return Index(treatment, basis, target, index)

    def stages(self, *indices: Index) -> Stages:
        """Describe the first stages of a fit whose effect is a slope on the first index."""
        first = indices[0]
        dual = first.form / self.cov(first.form, first.form)
        contrast = Variable(first.treatment.name, partial(self.at, dual))
        names = [index.treatment.name for index in indices if self.sample.instruments]
        return Stages(names, len(first.basis), contrast, self.remarks)

    def two_stage(self, outcome: Variable, index: Index) -> list[Coefficient]:
        """Return textbook 2SLS: the slope, the intercept, then each control's."""
        variables = [index.treatment, *self.controls]
        forms = self.forms(variables)
        instrument = index.form / np.sqrt(self.cov(index.form, index.form))
        instruments = np.concatenate([[instrument], self._control_basis])
        duals = np.linalg.solve(self.cov(instruments, forms), instruments)
        slopes = self.cov(duals, self.form(outcome))
        error = self.form(outcome) - slopes @ forms
        means = np.array([self.mean(variable) for variable in variables])
        values = np.insert(slopes, 1, self.mean(outcome) - means @ slopes)
        duals = np.insert(duals, 1, self._constant - means @ duals, axis=0)
        pairs = zip(values, duals, strict=True)
        return [Coefficient(value, [(dual, error)]) for value, dual in pairs]

    def mean_slope(self, value: float, outcome: Variable, index: Index) -> Coefficient:
        """Return the IV slope `value`, as a mean of slopes that may differ by instrument.

        Its weights are then estimated, and the second product carries their error.
        Textbook 2SLS leaves that out. It is zero with one instrument.
        """
        treatment, basis, target, instrument = index
        y, t = self.form(outcome), self.form(treatment)
        error = self.residual(y - value * t) / self.cov(instrument, t)
        products = [(instrument, error)]
        if len(basis) > 1:
            products.append((self.fitted(error, basis), self.residual(target, basis)))
        return Coefficient(value, products)

    def steady_controls(self, first: int = 0) -> tuple[Array, Array]:
        """Return forms to use in place of the controls from `first` on, and their `mix`.

        A sum ``psi @ controls`` is ``(mix @ psi) @ forms``. Unlike one over powers of a
        year, a sum over these forms does not cancel most of its digits.
        """
        controls = self.forms(self.controls[first:])
        before, own = self._control_basis[:first], self._control_basis[first:]
        mix = np.triu(self.cov(own, controls))
        return own + np.linalg.solve(mix.T, self.fitted(controls, before)), mix

    def control_slopes(self, form: Array, first: int = 0) -> list[Coefficient]:
        """Return the least-squares coefficients of a form on `steady_controls`."""
        error, duals = self.residual(form), self._control_basis[first:]
        return [Coefficient(float(self.cov(d, form)), [(d, error)]) for d in duals]

    def take_up(self, index: Index) -> Coefficient:
        """Return the first stage's slope, in the units of `FirstStage.slope`."""
        treatment, basis, target, instrument = index
        t = self.form(treatment)
        rest = self.residual(t, basis)
        if self._is_definite and self.is_explained(t, rest):
            rest = 0 * rest
        if len(basis) == 1:
            # The basis holds one instrument, and otherwise only the controls.
            own = len(self._variables) - len(self.sample.controls)
            scale = (basis[0, 1:] @ self._read.recipes)[:own].sum()
            step = self.cov(basis[0], target) * scale
        else:
            step = 2 * np.linalg.norm(self.cov(basis, target))
        dual = step * instrument / self.cov(instrument, instrument)
        return Coefficient(float(self.cov(dual, t)), [(dual, rest)])

    def left_out(self, duals: Array, residuals: Array) -> Array:
        """Return the `residuals` of a fit on the `duals`, enlarged for a jackknife."""
        if not self.sample.variance.leaves_out:
            return residuals
        basis = np.vstack([self._constant, self._control_basis])
        for dual in duals:
            if not self.is_explained(dual, rest := dual - self.fitted(dual, basis)):
                basis = np.vstack([basis, rest / np.sqrt(self.cov(rest, rest))])
        # Absorbed effects hold the constant already.
        basis, rows = basis[bool(self.sample.effects) :], positions(self.sample.rows)
        return in_regression(self.sample, self.at(basis, rows), residuals)

    def linearise(self, coefficients: Sequence[Coefficient]) -> Linearised:
        """Join coefficients, so that one pass gives their joint covariance."""
        pairs = [pair for coefficient in coefficients for pair in coefficient.products]
        forms: Array = np.array(pairs).swapaxes(0, 1)
        left, right = forms
        owner = [k for k, one in enumerate(coefficients) for _ in one.products]
        left_out = None
        if self.sample.variance.leaves_out:
            distinct, which = np.unique(right, axis=0, return_inverse=True)
            residuals = self.at(distinct, positions(self.sample.rows))
            left_out = self.sample.spread(self.left_out(left, residuals))

        def influence(block: Block, slopes: Array) -> Array:
            mix = slopes[:, owner]
            if left_out is not None:
                return mix @ (self.at(left, block) * left_out(block)[which.ravel()])
            used = mix.any(axis=0)
            return mix[:, used] @ self.at(forms[:, used], block).prod(axis=0)

        return Linearised(np.array([c.value for c in coefficients]), influence)


def first_stage(sample: Sample) -> tuple[Linearised, Stages]:
    """Regress the report on the instruments, and refuse a first stage that is absent."""
    model = Regressions(sample, [sample.t, *sample.instruments])
    index = model.index(sample.t, model.basis(sample.instruments))
    return model.linearise([model.take_up(index)]), model.stages(index)


class TwoStage:
    """2SLS of the outcome on a treatment, or least squares if the sample has no z.

    It holds the `slope`, the `intercept`, the controls' `psi` and the first stage's
    `take_up`, which is a list that least squares leaves empty. `mean_slope` is the slope
    again, with the error that it has when effects differ. The slope is that of
    `treatment`: see `Regressions.lead`.
    """

    def __init__(self, sample: Sample, treatment: Variable) -> None:
        self._outcome = outcome = sample.y
        variables = [outcome, treatment, *sample.instruments]
        self.model = model = Regressions(sample, variables)
        self.treatment = treatment = model.lead(treatment)
        model.residual_spread(outcome)
        self.basis = model.basis(sample.instruments or [treatment])
        index = model.index(treatment, self.basis)
        self.slope, self.intercept, *self.psi = model.two_stage(outcome, index)
        self.mean_slope = model.mean_slope(self.slope.value, outcome, index)
        self.take_up = [model.take_up(index)] if sample.instruments else []
        self.stages = model.stages(index)

    def net_outcome(self) -> Variable:
        """Return the outcome less its mean and the controls' part."""
        form = self.model.net(self._outcome, np.array([c.value for c in self.psi]))
        return self.model.variable(self._outcome.name, form)
