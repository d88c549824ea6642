"""One day of the factor model, given its variances."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.forecasting.outlook import Outlook
from svjax.forecasting.particles import Each

Rows = Float[np.ndarray, "particles columns"]  # of the series, of the factors, or of both
Y = Float[np.ndarray, "*particles m"]


class Conditional(NamedTuple):
    """A day's y given h: normal, with the covariance L diag(common) L' + diag(own)."""

    location: Rows
    loadings: Float[np.ndarray, "particles m k"]
    own: Rows
    common: Rows

    @classmethod
    def of(cls, location: Rows, loadings: np.ndarray, variances: Rows) -> "Conditional":
        """`variances` has the series' own, and then the factors'."""
        return cls(location, loadings, *np.hsplit(variances, [loadings.shape[1]]))

    def variance(self, weights: Float[np.ndarray, " m"]) -> Each:
        return self.own @ weights**2 + np.sum(self.common * (weights @ self.loadings) ** 2, axis=1)

    def outlook(self, weights: Float[np.ndarray, " m"]) -> Outlook:
        held = weights != 0
        return Outlook(self.location[:, held] @ weights[held], np.sqrt(self.variance(weights)))

    def value_at(self, shocks: Rows) -> Rows:
        """The y of these standard shocks, of the series and then of the factors."""
        own, common = np.hsplit(shocks, [self.own.shape[1]])
        f = np.sqrt(self.common) * common
        return self.location + (self.loadings @ f[:, :, None])[:, :, 0] + np.sqrt(self.own) * own

    def plus(self, other: "Conditional") -> "Conditional":
        """Of the sum with an independent day."""
        location, own = self.location + other.location, self.own + other.own
        if other.loadings is self.loadings:
            return Conditional(location, self.loadings, own, self.common + other.common)
        loadings = np.concatenate([self.loadings, other.loadings], axis=2)
        return Conditional(location, loadings, own, np.hstack([self.common, other.common]))

    def variances(self) -> Rows:
        """Of each series."""
        return self.own + np.einsum("pik,pik,pk->pi", self.loadings, self.loadings, self.common)

    def log_density(self, y: Y) -> Each:
        """Of the series that are not NaN."""
        seen, error, scaled, precision = self._whitened(y)
        mean = np.linalg.solve(precision, scaled.mT @ error)
        squares = np.sum((error - scaled @ mean) ** 2, axis=(1, 2)) + np.sum(mean**2, axis=(1, 2))
        volume = np.sum(np.log(2 * np.pi * self.own), axis=1, where=seen)
        return -(volume + np.linalg.slogdet(precision)[1] + squares) / 2

    def parts(self, y: Y) -> tuple[Rows, Rows]:
        """Of each own error and each factor, in units of its sd: its mean given y, and the share
        of its variance that y reveals."""
        seen, error, scaled, precision = self._whitened(y)
        covariance = np.linalg.inv(precision)
        gain = scaled @ covariance
        mean = gain.mT @ error
        hidden = np.einsum("pik,pik->pi", gain, scaled), np.einsum("pkk->pk", covariance)
        shares = np.hstack([seen - hidden[0], 1 - hidden[1]])
        return np.hstack([error - scaled @ mean, mean])[:, :, 0], shares.clip(0, 1)

    def _whitened(self, y: Y) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Which series are seen; their errors and loadings, and the factors' precision."""
        error = y - self.location
        seen = ~np.isnan(error)
        weight = (seen / np.sqrt(self.own))[:, :, None]
        scaled = self.loadings * np.sqrt(self.common)[:, None, :]
        scaled *= weight
        precision = scaled.mT @ scaled + np.eye(self.common.shape[1])
        return seen, np.where(seen, error, 0)[:, :, None] * weight, scaled, precision
