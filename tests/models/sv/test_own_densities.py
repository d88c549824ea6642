"""The densities of a `Likelihood`, beside a grid and beside sums that are written out here."""

import jax
import jax.numpy as jnp
import numpy as np
import own_laws
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quadrature import daily_densities
from scipy import stats

import svjax
from svjax import SV, Gamma, Likelihood, Normal
from svjax.models.laws.layout import Layout
from svjax.numerics.quadrature import fanned_nodes

pytestmark = pytest.mark.usefixtures("x64")
TRUTH, KEY = {"mu": 0.0, "phi": 0.9, "sigma": 0.4}, jax.random.key(0)
H = np.asarray(svjax.simulate(0, 60, **TRUTH).h, float)
SCALARS = {"price": 0.3, "noise": 0.5, "share": 0.4}


@pytest.mark.parametrize(
    ("law", "values"),
    [
        pytest.param(own_laws.SCALARS, SCALARS, marks=pytest.mark.thorough),
        pytest.param(own_laws.COUNTS, {}, marks=pytest.mark.slow),
        pytest.param(own_laws.JUMPS, {}, marks=pytest.mark.slow),
        pytest.param(own_laws.PARETO, {"shape": -0.1}, marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_and_its_slopes_are_those_of_a_grid(law, values):
    y = np.asarray(law.draw(KEY, jnp.asarray(H), **values).at[7].set(np.nan))

    def on_a_grid(point):
        own = {name: point[name] for name in values}
        dynamics = {name: point[name] for name in TRUTH}
        return daily_densities(lambda h: law.log_density(h, y[:, None], **own), **dynamics).sum()

    point = TRUTH | values
    found, slopes = jax.value_and_grad(lambda at: svjax.log_likelihood(law.of(y), **at))(point)
    assert float(found) == pytest.approx(on_a_grid(point), abs=0.02)
    for name, value in point.items():
        above, below = (on_a_grid(point | {name: value + step}) for step in (1e-3, -1e-3))
        assert float(slopes[name]) == pytest.approx((above - below) / 2e-3, rel=0.02, abs=0.05)


@pytest.mark.slow
def test_a_law_that_defeats_the_quadrature_gets_no_figure():
    days = own_laws.ROUNDED.of(own_laws.ROUNDED.draw(KEY, jnp.asarray(H)))
    with pytest.raises(ValueError, match="cannot be integrated out"):
        svjax.log_likelihood(days, **TRUTH)
    assert np.isnan(jax.jit(lambda days: svjax.log_likelihood(days, **TRUTH))(days))


def test_given_h_a_nan_is_zero_density_and_leaves_the_slopes_finite():
    y = np.array([0.5, 3.0, 1.0])

    def given_h(h, shape):
        return svjax.log_likelihood_given_h(Likelihood(own_laws.pareto, y, shape), h)

    assert float(given_h(np.zeros(3), -0.1)) == pytest.approx(stats.genpareto.logpdf(y, -0.1).sum())
    value, slopes = jax.value_and_grad(given_h, (0, 1))(np.array([0, -3.0, 0]), -0.1)
    assert value == -np.inf and np.isfinite(np.hstack(slopes)).all()
    with pytest.raises(TypeError, match="a value for each of its parameters"):
        svjax.log_likelihood_given_h(own_laws.PARETO.of(y), np.zeros(3))


def test_a_missing_day_leaves_the_curvature_as_it_is():
    def weibull(h, y, shape):
        return jnp.log(shape / y) + (z := shape * (jnp.log(y) - h)) - jnp.exp(z)

    def curvature(y):
        def density(point):
            days = Likelihood(weibull, y, point[0])
            return svjax.log_likelihood_given_h(days, point[1] + 0 * y, missing=y == 0)

        return jax.jit(jax.hessian(density))(np.array([1.4, 0.3]))

    z, found = 1.4 * (np.log(2) - 0.3), curvature(np.array([2.0, 0]))
    assert found[1, 1] == pytest.approx(-(1.4**2) * np.exp(z))
    np.testing.assert_allclose(found, curvature(np.array([2.0])))


@pytest.mark.thorough
def test_the_joint_density_is_the_sum_of_its_terms():
    def law(h, y, b, noise):
        return jax.scipy.stats.norm.logpdf(y, b[0] + b[1] * h, noise)

    days = Likelihood(law, H, b=Normal(np.array([0, 1]), 2), noise=Gamma(2, 3))
    joint = svjax.Joint(SV(*map(svjax.Fixed, (0, 0.9, 0.16))), "centered")
    state = svjax.init(days, joint.model, b=[0.1, 0.8], noise=0.7)
    position = joint.position(state, days)
    path = np.append(state.h0, state.h)
    given_h = stats.norm.logpdf(H, 0.1 + 0.8 * path[1:], 0.7).sum()
    prior = stats.norm.logpdf(path[1:], 0.9 * path[:-1], 0.4).sum()
    prior += stats.norm.logpdf(path[0], 0, 0.4 / 0.19**0.5)
    prior += stats.norm.logpdf([0.1, 0.8], [0, 1], 2).sum()
    prior += stats.gamma.logpdf(0.7, 2, scale=1 / 3) + np.log(0.7)
    assert float(svjax.log_likelihood_given_h(days, state)) == pytest.approx(given_h)
    assert float(joint.log_density(position, days)) == pytest.approx(given_h + prior)
    back = joint.state(position, y=days)
    jax.tree.map(np.testing.assert_allclose, (back.params, back.h), (state.params, state.h))
    with pytest.raises(ValueError, match="Likelihood"):
        joint.position(state)


@given(st.floats(-5, 5), st.floats(0.02, 1))
def test_the_fanned_nodes_integrate_a_peak_and_a_floor_together(centre, spread):
    score, log_weights = fanned_nodes(np.array(centre), np.array(spread), 96)
    found = np.exp(log_weights) @ (0.1 + stats.norm.pdf(score, centre, spread))
    assert found == pytest.approx(0.1 + stats.norm.pdf(centre, 0, np.hypot(1, spread)), rel=1e-3)


@given(
    st.lists(
        st.tuples(st.sampled_from([(), (1,), (2, 3)]), st.sampled_from([float, int, bool])),
        min_size=1,
        max_size=3,
    ),
    st.integers(0, 2),
)
def test_any_data_come_back_from_the_form_in_which_a_fit_holds_them(forms, first):
    rng = np.random.default_rng(0)
    data = [(rng.integers(-2, 3, (4, *shape)) * 1.5).astype(kind) for shape, kind in forms]
    layout = Layout.of(data, first % len(data))
    for found, each in zip(layout.joined(*layout.split(data)), data, strict=True):
        np.testing.assert_array_equal(found, each, strict=True)
