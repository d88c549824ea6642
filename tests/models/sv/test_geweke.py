import itertools
from dataclasses import replace
from functools import partial

import geweke
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from svjax import (
    SV,
    Beta,
    ChiSquared,
    Exponential,
    Fixed,
    Gamma,
    InverseGamma,
    MultivariateNormal,
    Normal,
    init,
    step,
)
from svjax.models.sv.moves import mixture, tables
from svjax.models.sv.moves.whitened import expansion, transport
from svjax.models.sv.moves.whitened.ancillary import to_ancillary
from svjax.models.sv.samplers import SAMPLERS
from svjax.moves import (
    Centered,
    Collapsed,
    DrawCoefficients,
    DrawPath,
    DrawTails,
    Hamiltonian,
    Noncentered,
    Recover,
    Transport,
    compose,
    interweave,
)

BASE = SV(mu=Normal(-1, 1), phi=Beta(5, 2), sigma2=ChiSquared(0.5), beta=Normal(0.5, 1))
GAMMA = replace(BASE, phi=Normal(0.5, 0.4), sigma2=Gamma(2, 5))
INVERSE = replace(BASE, sigma2=InverseGamma(3, 0.8), h0=2.5)
T = replace(BASE, nu=Exponential(0.2))
LEVERAGE = replace(BASE, rho=Beta(2, 6))
T_LEVERAGE = replace(T, rho=Beta(2, 6), beta=MultivariateNormal([0, 1], [[1, 0.5], [0.5, 2]]))
X = np.column_stack([np.ones(12), np.linspace(-1, 2, 12)])
WALK = SV(phi=Fixed(1), h0=Normal(-1, 0.7), sigma=Exponential(3), beta=Normal(0.5, 1))
OWN_START = replace(BASE, h0=Normal(0.5, 0.4))
Z = np.column_stack([np.arange(12) % 3 == 0, np.linspace(0, 2, 12)])
EFFECTS = {"gamma": MultivariateNormal([0.5, -0.3], [[1, 0.2], [0.2, 0.5]])}
FULL_WALK = replace(WALK, nu=T.nu, rho=LEVERAGE.rho, **EFFECTS)
FIXED = {"mu": Fixed(-1), "phi": Fixed(0.8), "sigma2": Fixed(0.3)}
pytestmark = pytest.mark.optimized


def after_path(*moves, block=None):
    return compose(DrawTails(), DrawCoefficients(), DrawPath(block), interweave(*moves))


def unhelped(name):
    """The named sampler once its help is used up, as it is in these tests; it compiles faster."""
    return compose(Recover(), *SAMPLERS[name].moves[1:])


EXPERT = {
    "one block": after_path(Centered(blocks=1)),
    "three blocks": after_path(Centered(blocks=3), Noncentered(blocks=3)),
    "random walk": after_path(Centered(proposal="random-walk")),
    "transport": compose(DrawTails(), DrawPath(), Transport(), Hamiltonian(2)),
}
CASES = {
    "auto": (GAMMA, {"gaps": [0, 5, 11]}),
    "auto, t": (T, {"gaps": [3]}),
    "auto, leverage": (LEVERAGE, {"gaps": [4]}),
    "auto, t, leverage and regression": (T_LEVERAGE, {"X": X, "gaps": [4]}),
    "collapsed": (GAMMA, {"sampler": "collapsed"}),
    "transport, approximate": (BASE, {"sampler": EXPERT["transport"], "exact": False}),
    "auto, as on an accelerator": (INVERSE, {"parallel_time": True, "n": 20, "wide": False}),
    "the paper's": (BASE, {"sampler": "asis", "exact": False}),
    "asis-noncentered": (INVERSE, {"sampler": unhelped("asis-noncentered")}),
    "centered": (GAMMA, {"sampler": unhelped("centered")}),
    "noncentered": (GAMMA, {"sampler": unhelped("noncentered"), "gaps": [0, 5, 11]}),
    "one block": (BASE, {"sampler": EXPERT["one block"]}),
    "three blocks": (INVERSE, {"sampler": EXPERT["three blocks"]}),
    "random walk": (BASE, {"sampler": EXPERT["random walk"]}),
    "all fixed": (replace(BASE, **FIXED), {}),
    "auto, own start and Z": (replace(OWN_START, **EFFECTS), {"Z": Z, "gaps": [0, 7]}),
    "auto, a random walk with all": (FULL_WALK, {"X": X, "Z": Z, "gaps": [4]}),
    "collapsed, t": (T, {"gaps": [3], "sampler": unhelped("collapsed")}),
}
QUICK = ["auto"]
CRUDE_CASES = {
    "collapsed": (BASE, {"sampler": unhelped("collapsed")}),
    "t, leverage and regression": (
        T_LEVERAGE,
        {"X": X, "gaps": [4], "sampler": unhelped("collapsed")},
    ),
    "blocks": (LEVERAGE, {"sampler": after_path(Noncentered(), Centered(), block=4)}),
}


@pytest.fixture
def crude_mixture(monkeypatch):
    """The real tables are too good for a joint test to notice a wrong correction."""
    crude = tables._table([0.55, 0.3, 0.8, 1.3, 0.5], [0.45, -2.5, 7.0, 0.3, 0.1])
    monkeypatch.setattr(tables, "PROPOSAL", crude)
    monkeypatch.setattr(tables, "LEVERAGE_PROPOSAL", crude)
    monkeypatch.setattr(mixture, "OUTLIER_FROM", 1.2)
    monkeypatch.setattr(mixture, "FLOOR", 4.0)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if case in QUICK else pytest.mark.thorough) for case in CASES],
)
def test_the_step_keeps_the_joint_distribution(case):
    model, options = CASES[case]
    assert geweke.joint_test(model, **options) == {}


@pytest.mark.thorough
@pytest.mark.parametrize("case", CRUDE_CASES)
def test_the_exactness_step_repairs_any_mixture(case, crude_mixture):
    model, options = CRUDE_CASES[case]
    assert geweke.joint_test(model, **options) == {}


@pytest.mark.thorough
def test_the_joint_test_notices_a_missing_correction(crude_mixture, monkeypatch):
    monkeypatch.setattr(mixture, "log_weight", lambda _, h, __: jnp.zeros(h.shape, jnp.float32))
    assert geweke.joint_test(BASE, sampler=after_path(Centered()), tuned=False)


@pytest.mark.parametrize("last", range(1, 6))
def test_any_proposal_could_change_places_with_the_current_point(last, x64):
    """They are linear in independent normals, so their covariance says all."""

    def points(normals):
        return transport._closing_in(normals[:1], normals[None, 1:], jnp.array(True))[0]

    root = jax.jacfwd(points)(jnp.ones(6))[: last + 1]
    swapped = root[np.r_[last, 1:last, 0]]
    np.testing.assert_allclose(swapped @ swapped.T, root @ root.T, atol=1e-12)
    assert root[0] @ root[0] == 1 and root[0] @ root[1] < 0


@pytest.mark.thorough
@pytest.mark.parametrize("model", [BASE, T], ids=["normal", "t"])
def test_the_force_on_the_normals_is_the_slope_of_what_the_sites_miss(model, x64):
    """A wrong one would leave the posterior as it is, and only slow the chain."""
    y, normals = np.random.default_rng(0).normal(size=(2, 12))

    def miss_as_h(sweep):
        sweep, ancillary = to_ancillary(sweep)
        params, gaussian, whitening = sweep.state.params, ancillary.gaussian, ancillary.whitening
        at = partial(ancillary.at, params, parallel=True)
        force = gaussian.force(params, whitening, parallel=False)(at(normals).x, normals)
        slope = jax.grad(lambda normals: at(normals).log_excess)(normals)
        return replace(sweep, state=sweep.state._replace(h=force - slope))

    miss = step(init(y, model), jax.random.key(0), y, model, sampler=miss_as_h).h
    np.testing.assert_allclose(miss, 0, atol=1e-5)


def test_a_tuned_approximation_depends_on_nothing_that_the_moves_change(x64):
    """Else they would not be reversible, by too little for the joint test to see."""
    rng = np.random.default_rng(0)
    states = geweke.poorly_tuned(geweke.prior_states(BASE, 12, None, 3, rng), rng)
    states = [jax.tree.map(lambda leaf, i=i: jnp.asarray(leaf[i]), states) for i in range(3)]
    y = jnp.exp(states[0].tuning.profile.mean / 2)  # so that the tuning is trusted

    def precision_as_h(sweep):
        sites = expansion.approximate(sweep)[1].expansion.sites(states[1].params)
        return replace(sweep, state=sweep.state._replace(h=sites.precision))

    def precision(state):
        state = state._replace(tuning=states[0].tuning._replace(cycle=800.0))  # no rare work
        return step(state, jax.random.key(0), y, BASE, sampler=precision_as_h).h

    np.testing.assert_array_equal(precision(states[1]), precision(states[2]))


@pytest.mark.slow
def test_the_joint_test_notices_proposals_that_are_not_reversible(monkeypatch):
    true = transport._closing_in
    monkeypatch.setattr(transport, "_closing_in", lambda z, *others: true(1.5 * z, *others))
    jax.clear_caches()
    assert geweke.joint_test(BASE, tuned=True)
    jax.clear_caches()


@pytest.mark.thorough
def test_an_outer_gibbs_sampler_may_change_y_at_each_step(x64):
    """The user draws a mean with a N(0, 1) prior, and hands the step the residuals."""
    chains, n = 1500, 12

    def advance(carry, key):
        state, mean = carry
        data_key, mean_key, step_key = jax.random.split(key, 3)
        y = mean + geweke.draw_errors(state, data_key)
        precision = 1 + jnp.sum(jnp.exp(-state.h))
        mean = jnp.sum(y * jnp.exp(-state.h)) / precision
        mean += jax.random.normal(mean_key) / jnp.sqrt(precision)
        state = step(state, step_key, y - mean, BASE)
        return (state, mean), (state._replace(params=state.params._replace(beta=mean[None])), y)

    rng = np.random.default_rng(1)
    keys = jax.random.split(jax.random.key(1), (chains, 30))
    run = jax.jit(partial(jax.lax.map, lambda chain: jax.lax.scan(advance, *chain)[1]))
    untuned = geweke.prior_states(BASE, n, None, chains, rng)
    for first in (untuned, geweke.poorly_tuned(untuned, rng)):
        states, y = run(((first, rng.normal(size=chains)), keys))
        whole = replace(BASE, beta=Normal(0, 1))
        assert geweke.failures(geweke.scores(whole, states, y, np.ones((n, 1)))) == {}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [*SAMPLERS, *EXPERT, "collapsed alone"])
@pytest.mark.parametrize("model", [BASE, GAMMA, INVERSE, T, LEVERAGE, T_LEVERAGE], ids=range(6))
def test_every_sampler_under_every_prior_family(sampler, model):
    moves = EXPERT | {"collapsed alone": compose(DrawTails(), Collapsed())}
    assert (
        geweke.joint_test(model, sampler=moves.get(sampler) or unhelped(sampler), chains=5000) == {}
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "collapsed", "asis"])
@pytest.mark.parametrize("names", [c for r in (1, 2) for c in itertools.combinations(FIXED, r)])
def test_every_subset_fixed(names, sampler):
    model = replace(BASE, **{name: FIXED[name] for name in names})
    assert geweke.joint_test(model, sampler=unhelped(sampler), chains=5000) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (replace(T_LEVERAGE, nu=Fixed(4)), {}),
        (replace(T_LEVERAGE, rho=Fixed(-0.8), **FIXED), {}),
        (replace(T, mu=Fixed(-1)), {"X": X}),
        (T_LEVERAGE, {"parallel_time": True, "gaps": [0, 6]}),
        (LEVERAGE, {"n": 100, "gaps": range(20, 40)}),
        (BASE, {"n": 2}),
    ],
    ids=["nu fixed", "all but nu fixed", "t with X", "parallel", "longer", "two days"],
)
def test_the_default_in_the_remaining_models(model, options):
    assert geweke.joint_test(model, chains=5000, **options) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (WALK, {}),
        (WALK, {"sampler": unhelped("collapsed")}),
        (OWN_START, {"sampler": unhelped("collapsed")}),
        (replace(OWN_START, rho=LEVERAGE.rho), {"sampler": EXPERT["three blocks"]}),
        (replace(LEVERAGE, **EFFECTS), {"Z": Z, "parallel_time": True}),
        (replace(BASE, mu=Fixed(-1), gamma=Normal(0, 1)), {"Z": X, "sampler": unhelped("asis")}),
        (replace(BASE, gamma=Fixed([1, -0.5])), {"Z": Z}),
    ],
    ids=["walk", "walk, collapsed", "start, collapsed", "start, blocks", "Z", "constant", "fixed"],
)
def test_random_walks_starts_and_effects(model, options):
    assert geweke.joint_test(model, chains=3000, **options) == {}


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (BASE, {"n": 150, "gaps": range(20, 40), "chains": 1000}),
        (FULL_WALK, {"X": X, "Z": Z, "gaps": [4]}),
        (T_LEVERAGE, {"n": 40, "sampler": unhelped("collapsed")}),
    ],
    ids=["many blocks", "a random walk with all", "collapsed"],
)
def test_the_form_for_an_accelerator(model, options, wide):
    assert geweke.joint_test(model, parallel_time=True, wide=wide, **options) == {}
