"""The step in a user's own program: its burn-in, its recovery, and JAX's modes."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    BOTH,
    FULL,
    HEAVY,
    LEVERAGED,
    PAPER,
    USUAL_GENERATOR,
    assert_cannot_abort,
    assert_mean,
    run_python,
)
from reference import NUTS

import svjax
from svjax.models.sv.samplers import SAMPLERS

slow, thorough = pytest.mark.slow, pytest.mark.thorough
RETURNS = svjax.log_returns(svjax.load_exrates(), demean=True)
LIRA = RETURNS["TRY"].to_numpy()  # with a crash, and long calm spells


@cache
def hundred_steps(sampler, exact):
    @jax.jit
    def run(state, y, seed, model):
        def advance(state, key):
            state = svjax.step(state, key, y, model, sampler=sampler, exact=exact)
            return state, {
                "level": state.h.mean(),
                "spread": state.h.std(),
            } | state.params.present()

        return jax.lax.scan(advance, state, jax.random.split(jax.random.key(seed), 100))

    return run


def chain(run, state, y, hundreds, model=svjax.SV(), seed=0):  # noqa: B008
    parts = []
    for part in range(hundreds):
        state, draws = run(state, y, 1000 * seed + part, model)
        parts.append(draws)
    return state, jax.tree.map(lambda *draws: np.concatenate(draws), *parts)


def assert_equal_trees(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def learnt(state):
    """The counts of days without a price are a draw, and like the cycle go on after a burn-in."""
    return state.tuning._replace(spells=None, cycle=None, report=None)


def test_a_burnin_tunes_for_its_steps_and_no_longer(x64):
    run = hundred_steps("auto", True)
    state, _ = chain(run, svjax.init(LIRA, burnin=450), LIRA, 5)
    assert state.tuning.updates == 450 and state.tuning.burnin_left == 0
    later, draws = chain(run, state, LIRA, 20, seed=1)
    assert_equal_trees(learnt(later), learnt(state))
    for name in ("mu", "phi", "sigma"):
        mean, sd, ess = NUTS["TRY"][name]
        assert_mean(draws[name][None], mean, sd / ess**0.5, name)
    first = svjax.init(LIRA)
    last, untuned = chain(run, first, LIRA, 5)
    assert_equal_trees(learnt(last), learnt(first))
    tuned, untuned = (np.corrcoef(d["sigma"][1:], d["sigma"][:-1])[0, 1] for d in (draws, untuned))
    assert tuned < 0.5 < untuned


def test_blackjax_gives_a_burnin_to_a_new_chain_only():
    algorithm = svjax.as_blackjax(LIRA, burnin=200)
    new = svjax.init(LIRA)
    assert algorithm.init().tuning.burnin_left == algorithm.init(new).tuning.burnin_left == 200
    # An outer Gibbs sampler rebuilds the block at each step, and must not tune for ever.
    assert algorithm.init(svjax.adapt(new)).tuning.burnin_left == 0
    assert algorithm.init(svjax.init(LIRA, burnin=7)).tuning.burnin_left == 7


def bad_starts(y, h):
    level, days = float(h.mean()), np.arange(len(y))
    return [
        {"h": level},
        {"h": 0.0},
        {"h": -60.0, "mu": -60.0},
        {"h": np.log(y**2)},
        {"h": np.log(y**2), "phi": 0.0, "sigma": 2.2},
        {"h": h + 1.5 * (days < len(y) / 5)},
        {"h": h + 8.0 * (days // 60 == 5)},
        {"h": h - 8.0 * (days // 20 == 15)},
        {"mu": 50.0},
        {"phi": -0.99},
        {"phi": 0.99999, "mu": 20.0},
        {"sigma": 1e-4},
        {"sigma": 1e-4, "h": level, "mu": level},
        {"sigma": 10.0},
    ]


@pytest.mark.parametrize(
    ("sampler", "name", "exact", "wide"),
    [
        ("auto", "TRY", True, True),
        pytest.param("centered", "USD", True, True, marks=thorough),
        pytest.param("auto", "USD", True, False, marks=slow),
        pytest.param("asis", "USD", False, True, marks=slow),
        *(pytest.param(sampler, "CHF", True, True, marks=slow) for sampler in SAMPLERS),
    ],
)
@pytest.mark.optimized
def test_a_hundred_steps_recover_from_any_start_and_any_change_of_units(sampler, name, exact, wide):
    y, run = RETURNS[name].to_numpy(), hundred_steps(sampler, exact)
    with jax.enable_x64(wide):
        tuned, _ = chain(run, svjax.init(y, burnin=300), y, 3)
        tuned, typical = chain(run, tuned, y, 10, seed=1)

        def assert_recovers(state, factor, case):
            _, draws = run(state, y * factor, 2, svjax.SV())
            draws["level"] -= 2 * np.log(factor)
            for each in ("level", "spread", "phi", "sigma"):
                z = (draws[each][-1] - typical[each].mean()) / typical[each].std()
                assert abs(z) < 6, f"{each} is {z:.0f} sd off, after {case}"

        for factor in (1e-5, 1e-2, 1e5):
            for state in (tuned, svjax.init(y), svjax.init(y, burnin=500)):
                assert_recovers(state, factor, f"y * {factor}")
        for start in bad_starts(y, np.asarray(tuned.h)):
            for burnin in (0, 500):
                assert_recovers(svjax.init(y, burnin=burnin, **start), 1, start)


@pytest.mark.parametrize("model", [PAPER, svjax.SV(mu=svjax.Normal(-10, 0.01))])
def test_the_path_follows_a_change_of_units_against_the_prior(model, x64):
    state, before = chain(
        hundred_steps("auto", True), svjax.init(LIRA, model, burnin=200), LIRA, 2, model
    )
    _, after = chain(hundred_steps("auto", True), state, 1e5 * LIRA, 1, model)
    assert after["level"][-1] - 2 * np.log(1e5) == pytest.approx(before["level"][-1], abs=0.2)


@slow
@pytest.mark.parametrize("sampler", ["auto", "collapsed"])
@pytest.mark.parametrize(
    "model",
    [PAPER, HEAVY, LEVERAGED, BOTH, svjax.SV(svjax.Fixed(0), svjax.Fixed(0.5), svjax.Fixed(4))],
    ids=["paper", "t", "leverage", "both", "far from the data"],
)
def test_a_chain_at_its_posterior_is_never_restarted(model, sampler, x64):
    run = hundred_steps(sampler, True)
    for y in (LIRA, RETURNS["MXN"].to_numpy(), np.where(np.arange(len(LIRA)) == 99, 50, LIRA)):
        state, _ = chain(run, svjax.init(y, model, burnin=500), y, 6, model)
        state = state._replace(tuning=state.tuning._replace(help_left=0 * state.h0))
        for part in range(10):  # a restart would ask for a hundred steps of help
            state, _ = run(state, y, 100 + part, model)
            assert state.tuning.help_left == 0


@pytest.mark.thorough
@pytest.mark.versions
def test_vmap_gives_each_members_own_step(x64):
    y = jnp.asarray(RETURNS[["USD", "TRY"]].to_numpy().T)
    run, seeds = hundred_steps("auto", True), jnp.arange(2)
    states = jax.vmap(lambda y: svjax.init(y, burnin=50))(y)
    _, together = jax.vmap(run, (0, 0, 0, None))(states, y, seeds, svjax.SV())
    for i in range(2):
        _, alone = run(svjax.init(y[i], burnin=50), np.asarray(y[i]), i, svjax.SV())
        np.testing.assert_allclose(together["sigma"][i, :20], alone["sigma"][:20], rtol=1e-4)


MESHES = """
import gc, jax
gc.disable()
jax.config.update("jax_num_cpu_devices", 4)
import numpy as np, svjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

model, options = {model}, {options}
Y = np.random.default_rng(0).normal(size=(4, 350)).astype("float32")
keys = jax.random.split(jax.random.key(0), 4)

def chain(y, key):
    step = lambda state, key: (svjax.step(state, key, y, model, **options), None)
    state = jax.lax.scan(step, svjax.init(y, model, burnin=2), jax.random.split(key, 3))[0]
    return state.h[-1], svjax.log_likelihood(y, mu=0.0, phi=0.9, sigma=state.params.sigma)

def mesh(kind, **sizes):
    return jax.make_mesh(tuple(sizes.values()), tuple(sizes), axis_types=(kind,) * len(sizes))

def split(function, *specs):
    pair = mesh(AxisType.Auto, d=2)
    return jax.jit(jax.shard_map(function, mesh=pair, in_specs=specs, out_specs=P("d")))

found = [split(jax.vmap(chain), P("d"), P("d"))(Y, keys)]
split(jax.vmap(chain, (None, 0)), P(), P("d")).trace(Y[0], keys)
with jax.set_mesh(explicit := mesh(AxisType.Explicit, d=2, e=2)):
    put = lambda tree, *spec: jax.device_put(tree, NamedSharding(explicit, P(*spec)))
    found.append(jax.jit(jax.vmap(chain))(*put((Y, keys), "d")))
    assert found[-1][0].sharding.spec == P("d")
    grid = put((Y.reshape(2, 2, -1), keys.reshape(2, 2)), "d", "e")
    jax.jit(jax.vmap(jax.vmap(chain))).trace(*grid)
    jax.jit(chain).trace(put(Y[0], "d"), put(keys[0]))
np.testing.assert_allclose(*found, rtol=2e-3, atol=2e-3)
assert len(np.unique(found[0][0])) == 4
"""


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param("svjax.SV()", {}, marks=thorough),
        pytest.param("svjax.SV(nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4))", {}, marks=slow),
        pytest.param("svjax.SV(nu=svjax.Exponential(0.1))", {"sampler": "collapsed"}, marks=slow),
        pytest.param("svjax.SV()", {"parallel_time": True}, marks=slow),
    ],
)
@pytest.mark.versions
def test_the_step_and_the_likelihood_work_on_meshes(model, options):
    result = run_python("-c", MESHES.format(model=model, options=options))
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (svjax.SV(), "auto"),
        pytest.param(BOTH, "auto", marks=thorough),
        pytest.param(BOTH, "collapsed", marks=thorough),
    ],
)
@pytest.mark.versions
def test_a_series_long_enough_for_blocks_traces_under_shard_map(model, sampler):
    def shard(y, keys):
        return svjax.step(svjax.init(y[0], model), keys[0], y[0], model, sampler=sampler).h[None]

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "d"), jax.P("d")
    mapped = jax.shard_map(shard, mesh=mesh, in_specs=split, out_specs=split)
    found = jax.eval_shape(mapped, LIRA[None].astype("float32"), jax.random.key(0)[None])
    assert found.shape == (1, len(LIRA))


@thorough
@pytest.mark.versions
def test_skew_and_a_measure_trace_under_vmap_and_shard_map():
    def chain(y, key):
        given = {"X": y[:, None], "realized": y**2}
        return svjax.step(svjax.init(y, FULL, **given), key, y, FULL, **given).h

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "d"), jax.P("d")
    mapped = jax.shard_map(jax.vmap(chain), mesh=mesh, in_specs=split, out_specs=split)
    found = jax.eval_shape(mapped, LIRA[None].astype("float32"), jax.random.key(0)[None])
    assert found.shape == (1, len(LIRA))


@thorough
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("sampler", "exact"),
    [  # only older XLA can abort, so the newer compiles just two
        *(
            pytest.param(name, True, marks=[pytest.mark.versions] * (name in ("auto", "collapsed")))
            for name in SAMPLERS
        ),
        ("auto", False),
    ],
)
def test_every_named_sampler_compiles_in_a_plain_jit(sampler, exact, dtype):
    y = LIRA.astype(dtype)  # JAX remembers how it converted an array, whatever enable_x64 says

    def advance(state, key):
        state = svjax.step(state, key, y, sampler=sampler, exact=exact)
        return state, state.params.sigma

    with jax.enable_x64(dtype == "float64"):
        given = svjax.init(y), jax.random.split(jax.random.key(0), 100)
        compiled = jax.jit(partial(jax.lax.scan, advance)).lower(*given).compile(USUAL_GENERATOR)
        sigma = np.asarray(compiled(*given)[1])
    assert_cannot_abort(compiled)
    assert sigma.dtype == dtype and 0.15 < sigma[-1] < 0.5


def test_hints_follow_the_platform_that_a_program_is_lowered_for():
    y, key = np.ones(400, "float32"), jax.random.key(0)
    traced = jax.jit(svjax.step).trace(jax.eval_shape(svjax.init, y), key, y)
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    for hint in ("xla_cpu_small_call", "inlineable"):
        assert hint in cpu and hint not in cuda


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        pytest.param(svjax.SV(), "auto", marks=thorough),
        pytest.param(BOTH, "auto", marks=slow),
        pytest.param(BOTH, "collapsed", marks=slow),
    ],
)
def test_no_operation_gives_a_nan_on_clean_data(model, sampler):
    """Without jit, JAX checks every intermediate value."""
    y = LIRA[:5].astype("float32")
    with jax.debug_nans(True), jax.disable_jit():
        state = svjax.init(y, model, burnin=2)
        for seed in range(3):
            state = svjax.step(state, jax.random.key(seed), y, model, sampler=sampler)
    assert np.isfinite(state.h).all()
