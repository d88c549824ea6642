"""A realized measure m of a day's variance, in NumPy or JAX. For the day's error z,

    log m = bias + h + sign * z / sqrt(1 + z^2) + size * log(1 + z^2) + sd * u

with u standard normal. That is the realized SV of Takahashi, Omori and Watanabe (2009), with
two terms after the idea of Hansen, Huang and Shek (2012).
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from svjax.numerics.namespace import namespace

Values = Any  # numbers or arrays, which broadcast against each other
NOT_NEGATIVE = "It must be a variance, and not its log. Mark a day without one with NaN or zero."


class Standardized(NamedTuple):
    """A day's data, with its h taken out."""

    square: Values  # of z, with any offset
    z: Values = None  # None where only the square matters
    gap: Values = None  # log m - h; None if no measure counts
    measured: Values = True  # whether this day's does

    def raised(self, x: Values, factor: Values = None) -> "Standardized":
        """For an h that is higher by x. `factor` is exp(-x / 2), if that is at hand."""
        factor = namespace(x).exp(-x / 2) if factor is None else factor
        z = None if self.z is None else self.z * factor
        gap = None if self.gap is None else self.gap - x
        return Standardized(self.square * factor**2, z, gap, self.measured)


class MeasureLaw(NamedTuple):
    bias: Values
    sign: Values
    size: Values
    sd: Values

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "MeasureLaw | None":
        values = [parameters.get(name) for name in MEASURE_NAMES]
        return None if values[-1] is None else cls(*values)

    def mean(self, day: Standardized, log: Callable | None = None) -> Values:
        """Of log m - h."""
        sign, size = regressors(day, log)
        return self.bias + self.sign * sign + self.size * size

    def miss(self, day: Standardized, log: Callable | None = None) -> Values:
        """The day's u. It is zero on a day without a measure, as are the slopes."""
        return self._weight(day) * (day.gap - self.mean(day, log))

    def log_density(self, day: Standardized, log: Callable | None = None) -> Values:
        xp = namespace(day.gap, self.sd)
        constant = xp.where(day.measured, xp.log(self.sd) + 0.5 * math.log(2 * math.pi), 0)
        return -0.5 * self.miss(day, log) ** 2 - constant

    def slope_in_z(self, day: Standardized) -> Values:
        """Of the mean, in units of sd."""
        inverse = 1 / (1 + day.square)
        root = namespace(inverse).sqrt(inverse)
        return self._weight(day) * inverse * (self.sign * root + 2 * self.size * day.z)

    def slope_in_h(self, day: Standardized) -> Values:
        """Of h plus the mean, for a given y."""
        return self._weight(day) - day.z / 2 * self.slope_in_z(day)

    def _weight(self, day: Standardized) -> Values:
        return namespace(day.gap, self.sd).where(day.measured, 1 / self.sd, 0)


MEASURE_NAMES = [f"realized_{name}" for name in MeasureLaw._fields]


def regressors(day: Standardized, log: Callable | None = None) -> tuple[Values, Values]:
    """What `sign` and `size` multiply."""
    xp = namespace(day.square)
    return day.z / xp.sqrt(1 + day.square), (log or xp.log)(1 + day.square)
