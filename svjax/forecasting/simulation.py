"""Simulated series."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from svjax.models.sv.density import checked_params
from svjax.models.sv.generate import generate
from svjax.models.sv.state import Params
from svjax.numerics.checks import whole_number
from svjax.numerics.recursions import Path, Scalar

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A series with its log-variances and the parameters behind them. It is a pytree."""

    y: Path
    h: Path
    h0: Scalar
    tau: Path | None
    params: Params

    @property
    def volatility(self) -> Path:
        return jnp.exp(self.h / 2)

    def summary(self) -> "pd.DataFrame":
        """The mean, sd, range and quartiles of y, h and the volatility."""
        import pandas as pd

        columns = {name: np.ravel(getattr(self, name)) for name in ("y", "h", "volatility")}
        return pd.DataFrame(columns, dtype=float).describe().T.rename(columns={"std": "sd"})

    def plot(self, **options: Any) -> Any:
        """See `svjax.plots.simulation`."""
        from svjax import plots

        return plots.simulation(self, **options)

    def __repr__(self) -> str:
        if not isinstance(self.y, jax.Array) or isinstance(self.y, jax.core.Tracer) or self.h0.ndim:
            return f"Simulation(y={self.y!r})"
        params = ", ".join(f"{name}={value:.6g}" for name, value in self.params.present().items())
        return f"Simulation(n={len(self.y)}, {params})"


def simulate(
    key: PRNGKeyArray | int,
    n: int,
    *,
    mu: Any = -10.0,
    phi: Any = 0.98,
    sigma: Any = 0.2,
    nu: Any = None,
    rho: Any = None,
) -> Simulation:
    """Draw n days from the SV model, from a JAX key or a seed. Works under jit and vmap."""
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    params = checked_params(float, mu=mu, phi=phi, sigma=sigma, nu=nu, rho=rho)
    y, h, h0, tau = generate(key, whole_number("n", n, 1), params)
    return Simulation(y, h, h0, tau, params)
