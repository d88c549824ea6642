"""Fit the mixtures that the exact sampler proposes from: `python data/fit_mixtures.py`.

Prints the tables in svjax/models/sv/tables.py. They affect only how often a proposal is accepted.
The loss is the mean squared change of the log weight when h moves a little, over errors with
more ties and outliers than the model expects.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy.optimize import least_squares

from svjax.models.sv.moves.tables import OMORI, OUTLIER_FROM, OUTLIER_WIDTH

Z = np.linspace(-21, 3.9, 250)
STEP = 0.25
TIES, OUTLIERS = 1e-3, 2e-4


def fit(components: int, rho: float) -> tuple[np.ndarray, float]:
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(7 if rho else 1)
    share = np.exp(Z / 2 - np.exp(Z) / 2) / np.sqrt(2 * np.pi)
    share += TIES * np.exp(-(((Z + 10) / 5) ** 2)) + OUTLIERS * np.exp(-(((Z - 2.3) / 0.6) ** 2))
    share /= 1 + np.exp((Z - OUTLIER_FROM) / OUTLIER_WIDTH)
    share = (share / share.sum())[:, None] * node_weights / node_weights.sum()
    eta = rho * np.exp(Z / 2)[:, None] + np.sqrt(1 - rho**2) * nodes

    def log_weight(table: jax.Array, z: np.ndarray, eta: np.ndarray) -> jax.Array:
        log_share, mean, log_variance, shock, slope = table.reshape(5, -1, 1, 1)
        z = z[:, None]
        true = z / 2 - np.exp(z) / 2 - np.logaddexp(0, (z - OUTLIER_FROM) / OUTLIER_WIDTH)
        true = true - (eta - rho * np.exp(z / 2)) ** 2 / (2 - 2 * rho**2)
        parts = log_share - log_variance / 2 - (z - mean) ** 2 / (2 * jnp.exp(log_variance))
        parts -= (eta - rho * (shock + slope * (z - mean))) ** 2 / (2 - 2 * rho**2)
        return true - logsumexp(parts, axis=0)

    def residuals(table: jax.Array) -> jax.Array:
        changes = [log_weight(table, Z + STEP, eta) - log_weight(table, Z - STEP, eta)]
        if rho:  # eta is redrawn almost whole
            changes.append(log_weight(table, Z, eta + 0.4) - log_weight(table, Z, eta - 0.4))
        return jnp.concatenate([(np.sqrt(share) * change).ravel() for change in changes])

    columns = [np.log(OMORI.weight), OMORI.mean, np.log(OMORI.variance), *OMORI[3:]]
    rows = np.linspace(0, len(OMORI.mean) - 1, components)
    start = np.concatenate([np.interp(rows, range(len(column)), column) for column in columns])
    jacobian = jax.jit(jax.jacfwd(residuals))
    found = least_squares(jax.jit(residuals), start, jacobian, max_nfev=150)
    table = found.x.reshape(5, -1)
    table[0], table[2] = np.exp(table[0] - logsumexp(table[0])), np.exp(table[2])
    return table.T[:, : 5 if rho else 3], 2 * found.cost


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, components, rho in [("PROPOSAL", 10, 0.0), ("LEVERAGE_PROPOSAL", 10, 0.75)]:
        table, loss = fit(components, rho)
        print(f"{name} = _table(  # loss {loss:.1e}")
        for row in table:
            print(f"    [{', '.join(f'{entry:.6g}' for entry in row)}],")
        print(")")
