"""Programs for an accelerator: lowered for CUDA, which needs no CUDA package, or run on the CPU."""

import re
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOTH

import svjax
from svjax.inputs.series.reading import DataOptions, Supplied
from svjax.models.data import make_data
from svjax.models.kernel import traced
from svjax.models.protocol import Options
from svjax.models.sv.moves.whitened.expansion import approximate
from svjax.numerics.xla.batching import when
from svjax.numerics.xla.hints import only_for
from svjax.running import placement, programs, runner
from svjax.running.job import Settings
from svjax.workflow.fitter import Fitter

DAYS, LONGEST_OTHER_LOOP = 6000, 40  # a loop over the root of the days would be longer
Y, KEY = jax.ShapeDtypeStruct((2, DAYS), "float32"), jax.random.key(0)
thorough = pytest.mark.thorough


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def loop_lengths(text):
    return [
        int(each) for each in re.findall(r"cond \{\s+\S+ = \S+constant dense<(\d+)> : \w+<i", text)
    ]


def batch_of_steps(model, **options):
    given = {name: options[name] for name in "XZ" if name in options}
    states = jax.eval_shape(jax.vmap(partial(svjax.init, model=model, **given)), Y)
    return for_cuda(
        jax.vmap(lambda state, y: svjax.step(state, KEY, y, model, **options)), states, Y
    )


def test_the_step_has_no_loop_over_the_days_and_keeps_its_branches():
    text = batch_of_steps(svjax.SV())
    assert max(loop_lengths(text)) <= LONGEST_OTHER_LOOP
    # The repeats, the two recoveries, the fresh anchor and the tuning; each makes the flags one.
    assert len(re.findall(r"applies stablehlo.or .*\(tensor<2xi1>.*-> tensor<i1>", text)) >= 5


@pytest.mark.parametrize(
    "function",
    [
        svjax.init,
        partial(svjax.log_likelihood, phi=1, sigma=0.1, nu=5, rho=-0.3),
        lambda y: svjax.draw_gaussian_path(KEY, y, 1.0, 1.0, start=svjax.Normal(0, 1)),
        pytest.param(
            jax.grad(partial(svjax.log_likelihood, mu=0, phi=0.9, sigma=0.1)), marks=thorough
        ),
        pytest.param(
            lambda y: jax.grad(svjax.Joint().log_density)(svjax.Joint().position(svjax.init(y)), y),
            marks=thorough,
        ),
    ],
    ids=["init", "log_likelihood", "gaussian path", "its gradient", "Joint"],
)
@pytest.mark.versions
def test_nor_have_the_other_functions(function):
    assert max(loop_lengths(for_cuda(jax.vmap(function), Y)), default=0) <= LONGEST_OTHER_LOOP


@thorough
@pytest.mark.parametrize("sampler", ["collapsed", "asis"])
def test_nor_have_the_other_samplers(sampler):
    assert max(loop_lengths(batch_of_steps(BOTH, sampler=sampler))) <= LONGEST_OTHER_LOOP


def test_the_plain_scans_can_be_asked_for():
    plain = partial(svjax.log_likelihood, mu=0, phi=0.9, sigma=0.1, parallel_time=False)
    assert DAYS in loop_lengths(for_cuda(jax.vmap(plain), Y))


@pytest.mark.parametrize("parallel_time", [None, pytest.param(False, marks=thorough)])
@pytest.mark.parametrize(
    "model",
    [
        pytest.param(BOTH, marks=[thorough, pytest.mark.versions], id="SV"),
        pytest.param(svjax.GARCH(), id="GARCH"),
        pytest.param(svjax.Homoskedastic(), id="constant"),
        pytest.param(svjax.FactorSV(2), marks=thorough, id="factors"),
        pytest.param(svjax.FactorSV(2, series=BOTH), marks=thorough, id="factors with leverage"),
    ],
)
@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
def test_the_whole_sampler_lowers_for_cuda_in_float32(model, parallel_time, monkeypatch):
    y = np.random.default_rng(0).normal(size=(5120, 7)).round(2) / 100  # with repeats
    Z = np.arange(len(y))[:, None] % 5 == 0 if model is BOTH else None
    settings = Settings(draws=9, burnin=9, chains=2, seed=0, dtype="float32")
    fitter = Fitter.of(model, settings, placement.Hardware(None, None, 6, parallel_time))
    job = fitter.job(fitter.read(Supplied(y, "ar1", Z), DataOptions())[1])
    texts = []

    def lowered(function, placement, *examples, **static):
        batched = jax.jit(programs.batched(partial(function, **static), placement))
        with only_for("gpu"):
            program = batched.trace(*examples)
        texts.append(program.lower(lowering_platforms=("cuda",)).as_text())
        return SimpleNamespace(result_shapes=program.out_info)

    monkeypatch.setattr(runner, "program", lowered)
    chunk = runner.Runner(job, fitter.hardware).placement.chunk
    assert len(texts) == 2
    for text in texts:
        assert "stablehlo" in text
        assert not any(word in text for word in ("_callback", "xf64", "<f64", "lapack", "outfeed"))
        assert not any(hint in text for hint in ("xla_cpu", "inlineable"))
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products or model == svjax.Homoskedastic()
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        lengths = set(loop_lengths(text)) - {chunk}
        if parallel_time is None:
            assert max(lengths, default=0) <= LONGEST_OTHER_LOOP and 7 not in lengths  # the series
        else:
            assert "optimization_barrier" not in text
            assert 4 * max(lengths, default=0) >= len(y) or model == svjax.Homoskedastic()


def test_a_batch_does_rare_work_only_if_a_member_needs_it():
    runs = []

    def work():
        jax.debug.callback(lambda: runs.append(1))
        return jnp.ones(())

    batch = jax.jit(jax.vmap(jax.vmap(lambda flag: when(flag, work, jnp.zeros(())))))
    for flags, count in [(np.zeros((2, 3), bool), 0), (np.arange(6).reshape(2, 3) == 4, 1)]:
        np.testing.assert_array_equal(batch(flags), flags)
        jax.effects_barrier()
        assert len(runs) == count


def test_chains_that_begin_together_share_their_rare_steps():
    def lots(y):
        def advance(tuning, own):
            return tuning.next_in_cycle(), tuning.shared_uniform(own)

        untuned = svjax.init(y)
        return [jax.lax.scan(advance, s.tuning, y)[1] for s in (untuned, svjax.adapt(untuned))]

    y = np.random.default_rng(0).random((2, 300), "float32")
    own, shared = jax.jit(jax.vmap(lots))(y)
    np.testing.assert_array_equal(own, y)
    np.testing.assert_array_equal(shared[0], shared[1])
    assert np.abs(np.sort(shared[0]) - np.linspace(0, 1, 300)).max() < 0.01


def test_a_fresh_point_settles_under_a_huge_sigma(y, monkeypatch):
    """One chain in 250 draws such an auxiliary one, and the whole batch waits for it."""
    passes, while_loop = [], jax.lax.while_loop

    def counted(goes_on, body, start):
        return while_loop(
            goes_on,
            lambda carry: (jax.debug.callback(lambda: passes.append(1)), body(carry))[1],
            start,
        )

    monkeypatch.setattr(jax.lax, "while_loop", counted)
    y, model = y.to_numpy("float32"), svjax.SV(phi=svjax.Fixed(0.9), sigma2=svjax.Fixed(100))
    svjax.step(svjax.init(y, model), KEY, y, model, sampler=lambda sweep: approximate(sweep)[0])
    jax.effects_barrier()
    assert 4 < len(passes) < 20


@thorough
def test_a_hard_or_lost_or_failed_neighbour_changes_no_draw_and_is_not_long_waited_for(
    y, monkeypatch
):
    leaps, fori_loop = [], jax.lax.fori_loop

    def counted(low, high, *others):
        jax.debug.callback(lambda steps: leaps.append(int(steps)), high)
        return fori_loop(low, high, *others)

    def advance(state, key, y):
        given = make_data(y), jax.numpy.isfinite(y).all(), svjax.SV()
        return traced._advance.__wrapped__(Options(), state, key, *given)[0]

    monkeypatch.setattr(jax.lax, "fori_loop", counted)
    batch = jax.jit(jax.vmap(advance, (0, None, 0)))

    def chains(state, ys, steps):
        for key in jax.random.split(KEY, steps):
            state = batch(state, key, ys)
        jax.effects_barrier()
        return state

    ys = np.tile(y.to_numpy("float32"), (4, 4))
    tuned = chains(jax.vmap(partial(svjax.init, burnin=150))(ys), ys, 150)
    others = ys * np.array([1, 1, 1000, np.inf], "float32")[:, None]
    # The first neighbour's tuning calls for many short leaps.
    profile = tuned.tuning.profile
    hard = profile._replace(variance=profile.variance.at[1].set(4))
    leaps.clear()
    beside = chains(tuned._replace(tuning=tuned.tuning._replace(profile=hard)), others, 60)
    taken = np.reshape(leaps, (60, 4)).max(axis=1)
    assert 8 < taken.max() <= 32 and np.mean(taken > 8) < 0.1
    np.testing.assert_array_equal(beside.h[0], chains(tuned, ys, 60).h[0])
    assert abs(beside.h[2].mean() - beside.h[0].mean() - 2 * np.log(1000)) < 0.5


@thorough
def test_a_series_that_a_factor_nearly_is_counts_as_hidden():
    f, *errors = np.random.default_rng(0).normal(size=(6, 300))
    y = f[:, None] + np.transpose(errors) * [0.8, 0.8, 0.01, 0.8, 0.8]
    state = svjax.init(y, svjax.FactorSV(1))
    sure = state._replace(series=state.series._replace(h=state.series.h.at[2].set(-200)))
    for hidden in (state.tuning.hidden, svjax.adapt(sure).tuning.hidden):
        assert hidden[2] > 0 > np.delete(hidden, 2).max()
