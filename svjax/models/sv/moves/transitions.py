"""The density of a given path as a function of the parameters, from a few sums.

The path is a Gaussian regression on its lag, so the cross products are sufficient.
"""

from typing import NamedTuple

import jax.numpy as jnp

from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.priors import SVPriors
from svjax.numerics.recursions import Path, Scalar, delayed
from svjax.numerics.xla.hints import once

Gram = list[list[Scalar]]


class Transitions(NamedTuple):
    """Cross products of (residual, 1, yesterday's h - mu[, yesterday's shock]).

    They are taken at the parameters `around`, so that nothing cancels when phi is near one.
    """

    model: SVPriors
    around: Params
    h0: Scalar
    plain: Gram
    linked: Gram | None  # the days that leverage ties to yesterday's shock

    def groups(self, params: Params) -> list[tuple[Gram, list[Scalar], Scalar]]:
        """For each kind of day: its sums, the residual's coefficients, and its variance."""
        shift = (1 - params.phi) * (params.mu - self.around.mu)
        coefficients = [jnp.ones_like(shift), -shift, self.around.phi - params.phi]
        groups = [(self.plain, coefficients, params.sigma**2)]
        if self.linked is not None:
            variance = params.sigma**2 * (1 - params.rho**2)
            groups.append((self.linked, [*coefficients, -params.sigma * params.rho], variance))
        return groups

    def start_square(self, params: Params) -> Scalar:
        """The squared score of h0, times sigma^2; zero if no parameter bears on h0."""
        return (self.h0 - params.mu) ** 2 * self.model.dynamics(params).start_tie

    def log_density(self, params: Params) -> Scalar:
        """Of h0 and h, up to a constant. Outside the support it is NaN, which rejects."""
        unit = self.around.sigma**2
        start = self.model.dynamics(params).start_law[1]
        total = jnp.log(start) + self.start_square(params) / params.sigma**2
        for gram, coefficients, variance in self.groups(params):
            total += gram[1][1] * jnp.log(variance / unit) + squares(gram, coefficients) / variance
        inside = (jnp.abs(params.phi) < 1) | self.model.is_random_walk
        return once(jnp.where(inside, -0.5 * total, jnp.nan))

    def regression(self, params: Params) -> Gram:
        """The weighted cross products of (response, 1, yesterday's h - mu) at sigma and rho."""
        at_centre = params._replace(mu=self.around.mu, phi=self.around.phi)
        parts = []
        for gram, coefficients, variance in self.groups(at_centre):
            first = [squares(gram, coefficients), *(_dot(row, coefficients) for row in gram[1:3])]
            rows = [first, [first[1], *gram[1][1:3]], [first[2], *gram[2][1:3]]]
            parts.append([[entry / variance for entry in row] for row in rows])
        return [[_total([part[i][j] for part in parts]) for j in range(3)] for i in range(3)]


def summarize(sweep: Sweep, h0: Scalar, h: Path) -> Transitions:
    params = sweep.state.params
    yesterday = delayed(h, h0) - params.mu
    columns = [h - params.mu - params.phi * yesterday, jnp.ones_like(h), yesterday]
    columns, leverage = [sweep.data.unpadded(column) for column in columns], sweep.leverage()
    if leverage is None:
        return Transitions(sweep.model, params, h0, _gram(columns), None)
    shock = leverage.shock
    if not sweep.options.exact:
        assert sweep.indicators is not None
        shock = sweep.indicators.linear_shock(h)
    linked = delayed(leverage.linked, False)
    plain = _gram([jnp.where(linked, 0, column) for column in columns])
    tied = _gram([jnp.where(linked, column, 0) for column in [*columns, delayed(shock, 0)]])
    return Transitions(sweep.model, params, h0, plain, tied)


def squares(gram: Gram, coefficients: list[Scalar]) -> Scalar:
    return _dot([_dot(row, coefficients) for row in gram], coefficients)


def _gram(columns: list[Path]) -> Gram:
    size, columns = range(len(columns)), once(columns)
    lower = [[jnp.sum(columns[i] * columns[j]) for j in range(i + 1)] for i in size]
    return [[lower[max(i, j)][min(i, j)] for j in size] for i in size]


def _dot(left: list[Scalar], right: list[Scalar]) -> Scalar:
    return _total([a * b for a, b in zip(left, right, strict=True)])


def _total(terms: list[Scalar]) -> Scalar:
    return sum(terms[1:], terms[0])
