"""The priors of the factor model."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from jaxtyping import Array, Bool

from svjax.arguments.checks import whole_number
from svjax.models.sv.model import SV
from svjax.models.sv.priors import DIFFUSE
from svjax.numerics.node import Node
from svjax.numerics.priors import Fixed, Normal, Shrinkage, require_family

A = TypeVar("A", np.ndarray, Array)

_WALK_START = Normal(0, 0.1)
# A factor may explain a series in full. The rest of the algebra must then still show in the digits.
_FLOORS = {"float64": 1e-8, "float32": 1e-4}
_BLOCKS = "series", "factor"


class Unchosen(SV):
    """Stands for "auto" until the data have given a block its law."""

    def __repr__(self) -> str:
        return "'auto'"


@dataclass(frozen=True, eq=False, repr=False)
class FactorPriors(Node):
    factors: Any  # a count, or "auto"
    loadings: Shrinkage | Normal = Shrinkage()
    series: Any = SV()  # or "auto"
    factor: Any = SV(mu=Fixed(0))
    restrict: Any = None

    static_fields: ClassVar[tuple[str, ...]] = ("factors", "restrict")

    def __post_init__(self) -> None:
        if isinstance(self.factors, str) and self.factors != "auto":
            raise TypeError(f"factors must be a whole number or 'auto'; got {self.factors!r}.")
        if not self.is_auto:
            vars(self)["factors"] = whole_number("factors", self.factors, 1)
        require_family(self, "loadings", Shrinkage, Normal)
        if self.is_auto and any(np.shape(v)[-1:] > (1,) for v in self.loadings.fields().values()):
            raise ValueError(
                "The prior for the loadings has a column for each factor. Give it numbers, or give "
                "the number of factors in place of 'auto'."
            )
        for name in _BLOCKS:
            if isinstance(block := getattr(self, name), str) and block == "auto":
                vars(self)[name] = Unchosen()
            if name not in self.unchosen:
                require_family(self, name, SV)
            if getattr(self, name).gamma is not None:
                raise ValueError(f"FactorSV takes no Z, so {name} can have no gamma. Leave it out.")
            for part, law in getattr(self, name).parts.items():
                if not law.is_plain:
                    raise ValueError(
                        f"FactorSV takes no {part}: its factors are drawn under normal errors. "
                        f"Leave it out of {name}, or fit each series with SV."
                    )
        vars(self).update(factor=_with_a_scale(self.factor), restrict=self._read_restrict())

    @property
    def is_auto(self) -> bool:
        """Whether the number of factors is yet to be chosen."""
        return isinstance(self.factors, str)

    @property
    def unchosen(self) -> list[str]:
        """The blocks whose laws are yet to be chosen."""
        return [name for name in _BLOCKS if isinstance(getattr(self, name), Unchosen)]

    def with_factors(self, count: int) -> Self:
        return replace(self, factors=count)

    @property
    def smallest(self) -> Self:
        """Of the models that this one may turn out to be."""
        plain: dict[str, Any] = dict.fromkeys(self.unchosen, SV())
        return replace(self, factors=1 if self.is_auto else self.factors, **plain)

    def _read_restrict(self) -> Any:
        if self.restrict is None or (isinstance(self.restrict, str) and self.restrict == "upper"):
            return self.restrict
        if self.is_auto:
            raise ValueError(
                "With 'auto' factors, restrict can only be 'upper'. Give their number."
            )
        zeros = np.asarray(self.restrict)
        if zeros.dtype != bool or zeros.shape[1:] != (self.factors,):
            raise ValueError(
                f"restrict must be 'upper', or booleans of shape (series, {self.factors}) that are "
                "True where a loading is zero."
            )
        if zeros.all(axis=0).any():
            raise ValueError("restrict leaves a factor with no loading. Use fewer factors.")
        return tuple(map(tuple, zeros.tolist()))

    def free(self, series: int) -> Bool[np.ndarray, "series factors"]:
        """Which loadings are not held at zero."""
        if self.restrict is None:
            return np.ones((series, self.factors), bool)
        if self.restrict == "upper":
            return np.tri(series, self.factors, dtype=bool)
        return ~np.array(self.restrict)

    @staticmethod
    def floor(unit: A) -> A:
        """The least variance of each series' own error, by its typical size."""
        return _FLOORS[unit.dtype.name] * unit**2

    def validate_series(self, count: int, offset: object = None) -> None:
        if self.is_auto:
            raise ValueError(
                "Only sample and backtest can choose the number of factors. Give it, as in "
                "FactorSV(3), or pass the model of a fit."
            )
        if self.unchosen:
            raise ValueError(
                f"Only sample and backtest can choose the law of {self.unchosen[0]}. Give an SV, "
                "or pass the model of a fit."
            )
        if offset is not None:
            raise ValueError("FactorSV takes no offset. Leave it out.")
        if count < 2:
            raise ValueError(
                "FactorSV needs a table of at least two series, with days down the rows. "
                "For one series, use SV."
            )
        if self.factors >= count:
            raise ValueError(
                f"{self.factors} factors are too many for {count} series: they would leave nothing "
                f"of a series' own. Use at most {count - 1}."
            )
        if (rows := len(self.free(count))) != count:
            raise ValueError(
                f"restrict has {rows} rows, but y has {count} series. Give it one each."
            )
        shapes = {np.shape(value) for value in self.loadings.fields().values()}
        if not shapes <= {(), (self.factors,), (count, 1), (count, self.factors)}:
            raise ValueError(
                f"The prior for the loadings has shape {max(shapes)}. Give it numbers, or "
                "arrays of "
                f"shape ({count}, {self.factors})."
            )


def _with_a_scale(factor: SV) -> SV:
    """The loadings carry a factor's scale, so its log-variance can have no free level."""
    if factor.is_random_walk:
        return replace(factor, h0=_WALK_START) if factor.h0 is DIFFUSE else factor
    if factor.mu is DIFFUSE:
        return replace(factor, mu=Fixed(0))
    if not isinstance(factor.mu, Fixed):
        raise ValueError(
            "FactorSV: a factor's mu is not identified, since the loadings carry its scale. "
            "Leave it out, or pass factor=SV(mu=Fixed(0))."
        )
    return factor
