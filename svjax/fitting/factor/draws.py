"""A factor fit's draws, with the factors in one order and of one sign throughout.

The likelihood is the same if two factors swap places, or one changes sign along with its loadings.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from svjax.fitting.contents import Contents
from svjax.inputs.convert.labels import day_text, plain_index
from svjax.models.factor.model import FactorSV
from svjax.running.job import Arrays

Indices = Int[np.ndarray, " count"] | list[int]

_ROUNDS = 4
_BLOCK = 2**21  # numbers that are worked on at once


class Day(NamedTuple):
    """Draws of the covariance L diag(common) L' + diag(own)."""

    loadings: Float[np.ndarray, "*draws m k"]
    own: Float[np.ndarray, "*draws m"]
    common: Float[np.ndarray, "*draws k"]

    @property
    def variance(self) -> Float[np.ndarray, "*draws m"]:
        return self.own + np.sum(self.loadings**2 * self.common[..., None, :], axis=-1)

    def standardized(self) -> "Day":
        """So that the covariance is the correlation."""
        variance = self.variance
        return Day(self.loadings / np.sqrt(variance)[..., None], self.own / variance, self.common)

    def between(self, first: Indices, second: Indices) -> np.ndarray:
        """The covariances of these series, pair by pair."""
        product = self.loadings[..., first, :] * self.loadings[..., second, :]
        own = self.own[..., first] * np.equal(first, second)
        return own + np.einsum("...pk,...k->...p", product, self.common)

    def variance_of(self, weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " *draws"]:
        return self.own @ weights**2 + np.sum(self.common * (weights @ self.loadings) ** 2, axis=-1)

    def pooled(self) -> "Day":
        """With the chains one after another."""
        return Day(*(each.reshape(-1, *each.shape[2:]) for each in self))


class Draws:
    """Arrays here start with the axes (chain, draw)."""

    def __init__(self, fit: Contents[FactorSV]) -> None:
        self._fit, self._model, self._count = fit, fit.model, len(fit.data.names)
        self._unit = fit.run.chains["state.tuning.unit"][0, 0]
        self._every = slice(None, None, fit.settings.thin_latent or 1)
        self.time = plain_index(fit.data.time)[fit.settings.stored_days(len(fit.data.time))]

    @cached_property
    def _labels(self) -> tuple[Int[np.ndarray, "chain draw k"], Float[np.ndarray, "chain draw k"]]:
        loadings = self._fit.run.parameters["loadings"][0] / self._unit[:, None]
        free = self._model.free(self._count)
        order, signs = align(loadings.reshape(-1, *loadings.shape[2:]), free)
        return order.reshape(*loadings.shape[:2], -1), signs.reshape(*loadings.shape[:2], -1)

    @cached_property
    def parameters(self) -> Arrays:
        (order, signs), found = self._labels, {}
        for name, values in self._fit.run.parameters.items():
            values = values[0]
            if name == "loadings":
                values = np.take_along_axis(values, order[:, :, None], 3) * signs[:, :, None]
            elif name.startswith("factor_"):
                values = np.take_along_axis(values, order, 2) * (
                    signs if name == "factor_rho" else 1
                )
            found[name] = values
        return found

    @cached_property
    def latent(self) -> Arrays:
        """h, factor_h and f, with the stored days last."""
        h, f = (self._fit.run.latent[name][0] for name in ("h", "f"))
        order, signs = (each[:, self._every][:, : h.shape[1], :, None] for each in self._labels)
        factor_h = np.take_along_axis(h[:, :, self._count :], order, 2)
        return {
            "h": h[:, :, : self._count],
            "factor_h": factor_h,
            "f": np.take_along_axis(f, order, 2) * signs,
        }

    def last_day(self) -> Day:
        """From all the draws. Nothing here depends on the order or the signs."""
        stored = {
            name: values[0].astype(float, copy=False)
            for name, values in self._fit.run.parameters.items()
        }
        return self._day(stored["loadings"], stored["h_last"], stored["factor_h_last"])

    def on(self, date: Hashable) -> Day:
        """`date` is a label of y; None is the last."""
        if date is None:
            return self.last_day()
        time = plain_index(self._fit.data.time)
        try:
            position = np.atleast_1d(np.arange(len(time))[time.get_loc(date)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            position = np.zeros(0, int)
        if len(position) != 1:
            raise KeyError(
                f"{date!r} is not one day of y, whose days run from {day_text(time[0])} to "
                f"{day_text(time[-1])}."
            )
        if position[0] == len(time) - 1:
            return self.last_day()
        if (day := time[position[0]]) not in self.time:
            raise KeyError(
                f"This fit stores no paths for {day_text(day)}. Sample with thin_time=1."
            )
        return Day(*(each[:, :, 0] for each in self.stored([self.time.get_loc(day)])))

    def stored(self, days: Indices | slice) -> Day:
        """Over (chain, path, day)."""
        h = self.require_paths()[..., days].astype(float).swapaxes(2, 3)
        loadings = self._fit.run.parameters["loadings"][0][:, self._every][:, : h.shape[1], None]
        return self._day(loadings.astype(float), h[..., : self._count], h[..., self._count :])

    def over_time(
        self, figure: Callable[[Day], np.ndarray], levels: np.ndarray, width: int = 0
    ) -> Float[np.ndarray, "columns n levels"]:
        """Quantiles of a figure with some columns, a few days at a time to bound the memory."""
        chains, paths, rows, days = self.require_paths().shape
        size = max(1, _BLOCK // (chains * paths * max(rows, width) * self._model.factors))
        blocks = (figure(self.stored(slice(day, day + size))) for day in range(0, days, size))
        return np.concatenate(
            [np.quantile(block, levels, axis=(0, 1)) for block in blocks], axis=1
        ).T

    def require_paths(self) -> Float[np.ndarray, "chain path rows n"]:
        if not (h := self._fit.run.latent["h"][0]).shape[1]:
            raise ValueError(
                "This fit stores no paths, so it knows only the last day. Sample again with "
                "thin_latent set."
            )
        return h

    def _day(self, loadings: np.ndarray, h: np.ndarray, factor_h: np.ndarray) -> Day:
        return Day(loadings, np.exp(h) + self._model.floor(self._unit), np.exp(factor_h))


def align(
    loadings: Float[np.ndarray, "draws m k"], free: np.ndarray
) -> tuple[Int[np.ndarray, "draws k"], Float[np.ndarray, "draws k"]]:
    """For each draw, the order and signs that bring it closest to the mean of the aligned draws.

    The strongest factor comes first, and each one's largest loading is positive. A factor swaps
    places only with one that has the same zeros.
    """
    from scipy.optimize import linear_sum_assignment

    alike = (free[:, :, None] == free[:, None, :]).all(axis=0)
    target, draws = loadings[len(loadings) // 8].astype(float), np.arange(len(loadings))[:, None]
    places = np.arange(len(alike))
    for _ in range(_ROUNDS):
        for group in np.unique(alike, axis=0):
            target[:, group] = target[:, group][
                :, np.argsort(-np.sum(target[:, group] ** 2, axis=0))
            ]
        target *= np.where(target[np.abs(target).argmax(axis=0), places] < 0, -1, 1)
        likeness = target.T @ loadings
        gain = np.where(alike, np.abs(likeness), -np.inf)
        order = gain.argmax(axis=2)
        for draw in np.flatnonzero((np.sort(order, axis=1) != places).any(axis=1)):
            order[draw] = linear_sum_assignment(gain[draw], maximize=True)[1]
        signs = np.where(likeness[draws, places, order] < 0, -1, 1).astype(loadings.dtype)
        target = np.mean(np.take_along_axis(loadings, order[:, None], 2) * signs[:, None], axis=0)
    return order, signs
