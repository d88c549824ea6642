"""Skew and a realized measure in `simulate` and in the log densities."""

import jax
import numpy as np
import pytest
from arch.univariate import SkewStudent
from geweke import measure_mean, two_piece
from helpers import FULL, STOCK
from quadrature import quadrature
from scipy import stats

import svjax
from svjax.models.data import make_data

thorough = pytest.mark.thorough
GRID = {"reach": (-5, 6), "points": 220}


def without(*names):
    return {name: value for name, value in STOCK.items() if not name.startswith(names)}


def simulated(days, parameters):
    sim = svjax.simulate(3, days, **parameters)
    y, realized = np.array(sim.y), None if sim.realized is None else np.array(sim.realized)
    y[[0, 20]] = np.nan
    if realized is not None:
        realized[[5, 6]] = 0, np.nan
    return y, realized


@thorough
def test_a_simulation_follows_the_model():
    sim = jax.tree.map(np.asarray, svjax.simulate(0, 50_000, **STOCK))
    z, (a, b), (shock_a, shock_b) = sim.y * np.exp(-sim.h / 2), two_piece(-0.3, 6), two_piece(-0.3)
    assert stats.kstest(z, lambda z: SkewStudent().cdf(z, [6, -0.3])).pvalue > 1e-3
    shock = ((b * z + a) / np.sqrt(sim.tau) - shock_a) / shock_b
    eta = (sim.h[1:] + 9 - 0.95 * (sim.h[:-1] + 9)) / 0.3
    miss = (np.log(sim.realized) - measure_mean(sim.params, sim.h, z)) / 0.5
    for normals in (miss, (eta + 0.6 * shock[:-1]) / 0.8):
        assert stats.kstest(normals, stats.norm.cdf).pvalue > 1e-3


@thorough
@pytest.mark.parametrize(
    "parameters",
    [
        STOCK,
        pytest.param(without("realized", "nu"), marks=pytest.mark.slow),
        pytest.param(without("realized", "rho"), marks=pytest.mark.slow),
        pytest.param(without("skew", "nu", "rho") | {"realized_sd": 0.15}, marks=pytest.mark.slow),
    ],
    ids=["all", "skew and leverage", "skew and t", "a sharp measure"],
)
def test_the_integrated_likelihood_is_that_of_quadrature(parameters, x64):
    y, realized = simulated(80, parameters)
    expected = quadrature(y, **parameters, **GRID, realized=realized, joint=True)[0].sum()
    found = svjax.log_likelihood(y, realized=realized, **parameters)
    assert float(found) == pytest.approx(expected, abs=0.02)


@thorough
def test_the_dic_scores_y_alone(x64):
    y, realized = simulated(80, STOCK)
    expected = quadrature(y, **STOCK, **GRID, realized=realized)[0].sum()
    draw = {name: jax.numpy.asarray(value, float) for name, value in STOCK.items()}
    found = jax.jit(lambda: FULL.log_likelihood(draw, make_data(y, realized=realized), None))()
    assert float(found) == pytest.approx(expected, abs=0.02)


@thorough
def test_the_joint_density_is_the_models_term_by_term(x64):
    sim = svjax.simulate(1, 12, **STOCK)
    y, h, tau, realized = map(np.asarray, (sim.y, sim.h, sim.tau, sim.realized))
    state = svjax.init(y, FULL, realized=realized, h=h, h0=sim.h0, tau=tau, **STOCK)
    z, (a, b), (shock_a, shock_b) = y * np.exp(-h / 2), two_piece(-0.3, 6), two_piece(-0.3)
    v = (b * z + a) / np.sqrt(tau)
    days = stats.norm.logpdf(v / (1 - 0.3 * np.sign(v))) + np.log(b / np.sqrt(tau)) - h / 2
    days += stats.norm.logpdf(np.log(realized), measure_mean(sim.params, h, z), 0.5)
    means = -9 + 0.95 * (np.append(sim.h0, h[:-1]) + 9)
    pushes = np.append(0, -0.18 * (v[:-1] - shock_a) / shock_b)
    path = stats.norm.logpdf(h, means + pushes, np.append(0.3, [0.24] * 11))
    rest = [
        stats.norm.logpdf(sim.h0, -9, 0.3 / np.sqrt(1 - 0.95**2)),
        np.sum(stats.invgamma.logpdf(tau, 3, scale=2) + np.log(tau)),
        stats.norm.logpdf([-9, -1, -0.3, 0.7], 0, [100, 10, 1, 1]).sum(),
        stats.halfnorm.logpdf(0.3) + np.log(0.3),
        stats.expon.logpdf([4, 0.5], scale=[10, 1]).sum() + np.log(4 * 0.5),
        *(
            stats.beta.logpdf(x, *shapes, loc=-1, scale=2) + np.log(1 - x**2)
            for x, shapes in [(0.95, (5, 1.5)), (-0.6, (4, 4)), (-0.3, (10, 10))]
        ),
    ]
    joint = svjax.Joint(FULL, "centered")
    position = joint.position(state)
    value, slopes = jax.jit(jax.value_and_grad(joint.log_density))(position, y, realized=realized)
    assert float(value) == pytest.approx(days.sum() + path.sum() + sum(rest), abs=1e-6)
    assert all(np.isfinite(each).all() for each in slopes.values())
    assert jax.tree.map(float, joint.state(position).params.present()) == pytest.approx(STOCK)

    # Given h, y enters the joint density only through its own law.
    given_h = jax.jit(lambda y: svjax.log_likelihood_given_h(y, state, realized=realized))
    whole = jax.jit(lambda y: joint.log_density(position, y, realized=realized))
    assert float(given_h(y) - given_h(y / 2)) == pytest.approx(float(whole(y) - whole(y / 2)))


@thorough
def test_the_likelihood_given_h_is_a_density_of_y(x64):
    model = svjax.SV(nu=FULL.nu, rho=FULL.rho, skew=FULL.skew)
    start = without("realized") | {"h": np.array([-9, -8.4]), "tau": np.array([1.7, 0.6])}
    state, grid = (
        svjax.init(np.array([0.01, np.nan]), model, **start),
        np.linspace(-0.15, 0.15, 4001),
    )
    days = np.column_stack([grid, np.nan * grid])
    found = jax.jit(jax.vmap(svjax.log_likelihood_given_h, (0, None)))(days, state)
    assert np.exp(found).sum() * (grid[1] - grid[0]) == pytest.approx(1, abs=1e-5)
