"""What a day's y says of the factor model's log-variances, when each has a normal law.

Weights on sampled log-variances wear out within days, since there are so many. So each keeps a law,
by expectation propagation (Minka 2001): while all other errors and factors are normal, with
variances that stand in for their laws, one is seen against a normal background. Quadrature then
gives its posterior, and a better stand-in.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.forecasting.factor.conditional import Conditional, Rows, Y
from svjax.forecasting.particles import Each, hermite, matched
from svjax.models.laws.law import Standardized, Symmetric
from svjax.models.protocol import Draw
from svjax.models.sv.priors import law_of

Nodes = Float[np.ndarray, "nodes particles columns"]

_ROUNDS = 3
_H_NODES, _TAU_NODES = 6, 3
_LEAST_OWN = 1e-7  # of a series' variance; with less, the share that y reveals is lost to rounding
_LEAST_WIDTH = 0.85  # of a proposal, over the law before the day; it bounds the weights' variance


class Coming(NamedTuple):
    """A day before its y. The columns are the series' own errors, and then the factors."""

    location: Rows
    loadings: Float[np.ndarray, "particles m k"]
    mean: Rows  # of h
    sd: Rows
    of_law: Draw  # the parameters of the errors' law
    floor: Float[np.ndarray, "*particles m"]  # added to each series' own variance

    @property
    def law(self) -> Symmetric:
        return law_of(self.of_law).errors.tails

    def given(self, variances: Rows) -> Conditional:
        law = Conditional.of(self.location, self.loadings, variances)
        return law._replace(own=law.own + self.floor)


class TauLaw(NamedTuple):
    """An inverse gamma law of tau."""

    shape: Rows
    scale: Rows

    def log_density(self, log_tau: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln

        constant = self.shape * np.log(self.scale) - gammaln(self.shape)
        return constant - self.shape * log_tau - self.scale * np.exp(-log_tau)


class Update(NamedTuple):
    """The posterior of each log-variance, on nodes."""

    weight: Nodes
    h: Nodes
    ratio: Nodes  # of the variance to its stand-in
    size: Rows  # these two as in `Conditional.parts`
    share: Rows
    tau_law: TauLaw | None
    stand_in: Conditional
    log_gain: Each  # of the density of y, over that of the stand-in

    def log_evidence(self, y: Y) -> Each:
        """The log density of y, roughly but without noise."""
        return self.stand_in.log_density(y) + self.log_gain

    def moments(self) -> tuple[Rows, Rows]:
        return matched(self.weight, self.h, 0.0)

    def shocks(self) -> tuple[Nodes, Nodes]:
        """The mean and sd of the day's shock at each node."""
        total = 1 + self.share * (self.ratio - 1)
        return np.sqrt(self.ratio) * self.size / total, np.sqrt((1 - self.share) / total)


def update(day: Coming, y: Y) -> Update:
    variance = median = _exp(day.mean)
    day = day._replace(floor=day.floor + _LEAST_OWN * day.given(median).variances())
    for _ in range(_ROUNDS):
        law = day.given(variance)
        size, share = law.parts(y)
        free = variance / np.hstack([law.own, law.common])  # the floor is background too
        size, share = size * np.sqrt(free), share * free
        h, log_tau, log_weight, tau_law = _nodes(day, size**2 * variance / median, share)
        ratio = _exp(h + log_tau) / variance
        excess = ratio - 1
        inverse = 1 / (1 + share * excess + 1e-300)
        log_weight += (np.log(inverse) + size**2 * excess * inverse) / 2
        top = log_weight.max(axis=0)
        weight = np.exp(log_weight - top)
        total = weight.sum(axis=0)
        weight /= total
        inverse *= weight  # this stand-in gives each error its posterior mean
        variance = variance * np.sum(inverse * ratio, axis=0) / inverse.sum(axis=0)
    return Update(weight, h, ratio, size, share, tau_law, law, np.sum(top + np.log(total), axis=1))


def sampled_log_density(
    day: Coming, y: Y, after: tuple[Rows, Rows], tau_law: TauLaw | None, rng: Generator
) -> Each:
    """Its exponential is unbiased, whatever the error in `after` and `tau_law`, which propose."""
    normals = rng.standard_normal(day.mean.shape)
    sd = np.maximum(after[1], _LEAST_WIDTH * day.sd)
    h = after[0] + sd * normals
    log_weight = np.log(sd / day.sd) + (normals**2 - ((h - day.mean) / day.sd) ** 2) / 2
    if tau_law is not None:
        log_tau = np.log(tau_law.scale / rng.standard_gamma(tau_law.shape))
        prior = TauLaw(*day.law.tau_law())
        log_weight += prior.log_density(log_tau) - tau_law.log_density(log_tau)
        h = h + log_tau
    return day.given(_exp(h)).log_density(y) + log_weight.sum(axis=1)


def _nodes(
    day: Coming, square: Rows, share: Rows
) -> tuple[Nodes, Nodes | float, Nodes, TauLaw | None]:
    """h, log tau and their log prior weights, around where this squared error would put them."""
    seen, tails = Standardized(square + 1 - share), day.law
    shift, growth = tails.conditional(seen, day.sd**2)
    spread = 1 / np.sqrt(1 + share * (growth - 1))
    nodes, log_weight = (each[:, :, None] for each in hermite(_H_NODES))
    score = shift / day.sd + spread * nodes
    h, log_weight = day.mean + day.sd * score, log_weight + np.log(spread) - score**2 / 2
    if not tails.has_tau:
        return h, 0.0, log_weight, None
    tau_law = TauLaw(*tails.tau_law(square * np.exp(-shift), share))
    nodes, tau_weight = (each[:, :, None] for each in hermite(_TAU_NODES))
    step = 1 / (3 * np.sqrt(tau_law.shape))
    root = 1 - step**2 + step * nodes  # Wilson and Hilferty: a gamma's cube root is nearly normal
    log_tau = np.log(tau_law.scale / tau_law.shape / root**3)
    tau_weight = tau_weight + TauLaw(*tails.tau_law()).log_density(log_tau)
    tau_weight += np.log(np.sqrt(2 * np.pi) * 3 * step / root)
    of_h, of_tau = np.divmod(np.arange(_H_NODES * _TAU_NODES), _TAU_NODES)
    return h[of_h], log_tau[of_tau], log_weight[of_h] + tau_weight[of_tau], tau_law


def _exp(h: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(h, -300, 300))
