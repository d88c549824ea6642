"""Simulated series."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from svjax.arguments.checks import Numbers, whole_number
from svjax.forecasting.factor.simulation import FactorSimulation, simulate_panel
from svjax.models.kernel.given import Regressors
from svjax.models.sv.density import checked_effects, checked_params
from svjax.models.sv.generate import generate
from svjax.models.sv.model import SV
from svjax.models.sv.params import Params
from svjax.models.sv.priors import is_one, parts_with
from svjax.numerics.node import cast
from svjax.numerics.priors import Fixed, Normal
from svjax.numerics.recursions import Path, Scalar

if TYPE_CHECKING:
    import pandas as pd

_LEVEL = -10.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A series with its log-variances and the parameters behind them. It is a pytree.

    Example:
        >>> svjax.simulate(0, 300).h.shape
        (300,)
    """

    y: Path
    h: Path
    h0: Scalar
    tau: Path | None
    params: Params
    realized: Path | None = None  # a measure of each day's variance

    @property
    def volatility(self) -> Path:
        return jnp.exp(self.h / 2)

    def summary(self) -> "pd.DataFrame":
        """The mean, sd, range and quartiles of y, h and the volatility."""
        import pandas as pd

        columns = {name: np.ravel(getattr(self, name)) for name in ("y", "h", "volatility")}
        return pd.DataFrame(columns, dtype=float).describe().T.rename(columns={"std": "sd"})

    def plot(self, **options: Any) -> np.ndarray:
        """See `svjax.plots.simulation`."""
        from svjax import plots

        return plots.simulation(self, **options)

    def __repr__(self) -> str:
        if not isinstance(self.y, jax.Array) or isinstance(self.y, jax.core.Tracer) or self.h0.ndim:
            return f"Simulation(y={self.y!r})"
        params = ", ".join(
            f"{name}={np.asarray(value, float).round(6).tolist() if value.ndim else f'{value:.6g}'}"
            for name, value in self.params.present().items()
        )
        return f"Simulation(n={len(self.y)}, {params})"


@overload
def simulate(
    key: PRNGKeyArray | int, n: int, *, loadings: None = None, **parameters: Any
) -> Simulation: ...


@overload
def simulate(
    key: PRNGKeyArray | int, n: int, *, loadings: Numbers, **parameters: Any
) -> FactorSimulation: ...


def simulate(
    key: PRNGKeyArray | int,
    n: int,
    *,
    mu: Numbers | None = None,
    phi: Numbers = 0.98,
    sigma: Numbers = 0.2,
    rho: Numbers | None = None,
    h0: Numbers | Normal | Fixed | None = None,
    Z: Regressors | None = None,
    gamma: Numbers | None = None,
    loadings: Numbers | None = None,
    factor: Mapping[str, Any] | None = None,
    **law: Any,
) -> Simulation | FactorSimulation:
    """Draw from the SV model. Works under jit and vmap.

    Args:
        key: a JAX key or a seed.
        n: the number of days.
        mu, phi, sigma, rho: numbers. mu is -10 unless it is given, or phi is 1: a random walk has
            none.
        h0: as in `SV`, or `Fixed`. By default a random walk starts at -10.
        Z, gamma: regressors of the log-variance, and their coefficients. h includes their part.
        loadings: of shape (series, factors), for a factor model. The other parameters are then
            those of the series' own errors: one value, or one for each.
        factor: the same for the factors, as a dict. Their mu is zero.
        law: the parameters of a day's law, such as `nu` or `skew`. A realized measure needs
            `realized_sd`; its others are zero unless given.

    Returns:
        A `Simulation`, or with loadings a `FactorSimulation`.

    Example:
        >>> sim = svjax.simulate(0, 300, phi=0.95, rho=-0.5)
    """
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    if loadings is not None or factor is not None:
        others = [
            part.title.removeprefix("a ") for part in parts_with(law).values() if not part.is_plain
        ]
        if others := ["Z"] * (Z is not None or gamma is not None) + others:
            raise ValueError(f"The factor model takes no {others[0]}. Leave it out.")
        own = {"mu": mu, "phi": phi, "sigma": sigma, "rho": rho, "h0": h0, **law}
        return simulate_panel(
            simulate, key, n, () if loadings is None else loadings, own, factor or {}
        )
    if mu is None and not is_one(phi):
        mu = _LEVEL
    params = checked_params(float, law, mu=mu, phi=phi, sigma=sigma, rho=rho)
    h0 = Fixed(_LEVEL) if mu is None and h0 is None else h0
    model = SV(phi=Fixed(1)) if mu is None else SV()
    start = (
        (h0.value, 0) if isinstance(h0, Fixed) else replace(model, h0=h0).dynamics(params).start_law
    )
    y, h, first, tau, realized = generate(key, whole_number("n", n, 1), params, cast(start, float))
    design, coefficients = checked_effects(Z, gamma, y)
    if design is not None and coefficients is not None:
        effect = jnp.matmul(design, coefficients, precision="highest")
        y, h = y * jnp.exp(effect / 2), h + effect
        realized = None if realized is None else realized * jnp.exp(effect)
    return Simulation(y, h, first, tau, params._replace(gamma=coefficients), realized)
