"""The regressors that y's own past gives: a constant, lags, and the level, which is y's sum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Table = Float[np.ndarray, "series rows"]


def from_the_past(values: Table, lags: int, level: bool) -> Float[np.ndarray, "series n k"]:
    """A row for each day after the first `lags`."""
    past = np.pad(values[:, :-1], ((0, 0), (1, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(past, lags + 1, axis=1)
    sums = [np.nancumsum(past, axis=1)[:, lags:, None]] if level else []
    return np.concatenate([np.ones_like(windows[..., :1]), windows[..., :0:-1], *sums], axis=2)


def after_all(values: Table, lags: int, level: bool) -> Float[np.ndarray, "series k"]:
    """The row of the coming day, by the last values that were observed."""
    last = np.array([y[~np.isnan(y)][::-1][:lags] for y in values])
    return np.column_stack([np.ones(len(last)), last, *[np.nansum(values, axis=1)] * level])


class Recent(NamedTuple):
    """A coming day's regressors, where the days before it give them."""

    x: Float[np.ndarray, "*series k"]  # a constant, the lags, and perhaps the level
    lags: int
    used: Bool[np.ndarray, "*series k"]

    def of(self, series: int) -> "Recent":
        return Recent(self.x[series], self.lags, self.used[series])

    def after(self, y: np.ndarray) -> "Recent":
        """y may have a first axis of particles."""
        x, y = np.broadcast_to(self.x, (*y.shape, self.x.shape[-1])), y[..., None]
        lagged = np.concatenate([x[..., :1], y, x[..., 1:]], axis=-1)[..., : 1 + self.lags]
        x = np.concatenate([lagged, x[..., 1 + self.lags :] + y], axis=-1)
        return self._replace(x=np.where(self.used, x, 0))
