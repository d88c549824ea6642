"""XLA must honour the hints. Older XLA aborts if a hinted loop has an argument without a use."""

from collections import Counter
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FULL, assert_cannot_abort, quick, run_python
from jax import lax

import svjax
from svjax.numerics.xla import options
from svjax.numerics.xla.hints import OLDER_XLA, tight_scan

BODIES = {
    "a closure that is dropped": lambda c, x, a: ((c[0] + x[0], c[1]), (a * x[1], x[0])[1]),
    "a closure that is simplified away": lambda c, x, a: (c, jnp.where(True, x[0] + x[1], a)),
    "an input that is not read": lambda c, x, a: ((a * c[0] + x[0], c[1]), c[0]),
    "a carry that is overwritten": lambda c, x, a: ((x[0], x[1] * a), x[0]),
    "a carry that feeds only itself": lambda c, x, a: ((c[0] + x[0], c[1] * a + x[1]), c[0]),
    "no stacked result": lambda c, x, a: ((c[0] + x[0], c[1] * a + x[1]), None),
}


@pytest.mark.parametrize("body", BODIES)
def test_no_use_of_a_hinted_loop_leaves_an_argument_unread(body):
    """In a while loop JAX prunes nothing, and elsewhere all that it can."""

    def uses(scan, a, x):
        def results(a, x):
            found = scan(lambda c, x: BODIES[body](c, x, a), (x[0], x[1]), (x, jnp.ones(9)))
            return [leaf.sum() for leaf in jax.tree.leaves(found)]

        def looped(index):
            return lax.while_loop(
                lambda c: c[0] < a, lambda c: (c[0] + 1, results(c[0], x)[index]), (a / 4, a)
            )[1]

        mapped = jax.vmap(results, (0, None))(x, x)[-1].sum()
        return results(a, x)[0], results(3.0, x + 1)[-1], looped(0), looped(-1), mapped

    given = 2.0, jnp.linspace(1, 2, 9)
    compiled = jax.jit(partial(uses, tight_scan)).lower(*given).compile()
    assert_cannot_abort(compiled)
    np.testing.assert_allclose(compiled(*given), jax.jit(partial(uses, lax.scan))(*given), 1e-5)


def test_a_hinted_loop_may_read_a_value_that_varies_over_devices():
    def shard(a):
        return tight_scan(lambda c, x: (c, (x, a[0] * x)), None, jnp.ones(9))[1]

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "d"), jax.P("d")
    same, scaled = jax.jit(jax.shard_map(shard, mesh=mesh, in_specs=split, out_specs=split))(
        jnp.full(1, 3.0)
    )
    assert (same == 1).all() and (scaled == 3).all()


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("days", [20_000, 20_011], ids=["even pieces", "a spare end"])
def test_a_long_scan_in_pieces_is_the_same_scan(days, reverse):
    def body(carry, day):
        carry = 0.9 * carry + day["a"] * day["b"][0]
        return carry, (carry, day["b"] * carry)

    a, b = np.random.default_rng(0).normal(size=(2, days, 2)).astype(np.float32)
    ours, plain = (
        jax.jit(partial(scan, body, reverse=reverse))(jnp.float32(1), {"a": a[:, 0], "b": b})
        for scan in (tight_scan, lax.scan)
    )
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5), ours, plain)


def dispatches(run, folder):
    """The most times that XLA starts one operation. A program's text keeps a refused hint."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(folder, profiler_options=options):
        jax.block_until_ready(run())
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return max(
        Counter(event.name for event in events if "fusion" in event.name).values(), default=0
    )


def test_a_hinted_scan_is_not_dispatched_day_by_day(tmp_path):
    def body(carry, day):
        carry = [c / (1 + c * day[i] ** 2) + day[i - 1] * day[i - 2] for i, c in enumerate(carry)]
        return carry, [c * day[-1] for c in carry]

    days = [jnp.full(50_000, i / 9) for i in range(6)]
    run = partial(jax.jit(partial(tight_scan, body)), [jnp.float32(1)] * 5, days)
    run()
    assert dispatches(run, tmp_path) < 100


@pytest.mark.thorough
@pytest.mark.versions
@pytest.mark.parametrize(
    ("name", "days"),
    [("basic", 20_000), ("full", 4096), ("full", 20_000), ("garch", 20_000), ("factor", 20_000)],
)
def test_no_scan_of_a_sampler_is_dispatched_day_by_day(name, days, tmp_path):
    """4096 days are the most that stay in one piece."""
    if OLDER_XLA and name != "basic":
        pytest.skip("older XLA refuses no loop for its size")
    model = {"basic": svjax.SV(), "full": FULL, "garch": svjax.GARCH()}.get(name, svjax.FactorSV(1))
    y, other = np.random.default_rng(0).normal(0, 0.01, (2, days))
    options = {"full": {"realized": other**2}, "factor": {"starts": 0}}.get(name, {})
    y = np.column_stack([y, y + other]) if name == "factor" else y
    fit = quick(y, model, "constant", draws=1, burnin=0, chains=1, **options)
    assert 0 < dispatches(lambda: svjax.extend(fit, 1, progress=False).run, tmp_path) < days / 5


@pytest.mark.thorough
@pytest.mark.versions
def test_no_scan_of_the_step_is_dispatched_day_by_day(tmp_path, x64):
    y = jnp.asarray(np.random.default_rng(0).normal(0, 0.01, 20_001))
    run = partial(jax.jit(svjax.step), svjax.init(y, svjax.SV()), jax.random.key(0), y, svjax.SV())
    run()
    assert dispatches(run, tmp_path) < len(y) / 5


def test_a_users_own_flag_comes_before_the_option_of_that_name(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    left_out = set(options.CPU_COMPILER_OPTIONS) - set(options.cpu_options())
    assert left_out == {"xla_cpu_prefer_vector_width"}


def test_an_option_that_is_gone_leaves_the_others_in_force():
    lowered, tried = jax.jit(jnp.sin).lower(1.0), []
    spy = SimpleNamespace(compile=lambda given: tried.append(given) or lowered.compile(given))
    compiled = options.compile_with(spy, {"xla_is_gone": True, **options.CPU_COMPILER_OPTIONS})
    assert tried[-1] == options.CPU_COMPILER_OPTIONS and compiled(0.0) == 0


WITHOUT_HINTS = """
import sys
import jax, numpy as np
if sys.argv[1] == "gone":
    sys.modules["jax.experimental.xla_metadata"] = None
import svjax
jax.config.update("jax_enable_x64", True)
y = np.random.default_rng(0).normal(size=50)
print(*svjax.step(svjax.init(y), jax.random.key(0), y).h)
"""


@pytest.mark.thorough
def test_without_the_hints_a_step_gives_the_same_draw():
    runs = [run_python("-c", WITHOUT_HINTS, hints) for hints in ("there", "gone")]
    hinted, plain = (np.array(run.stdout.split(), float) for run in runs)
    assert len(plain) == 50, runs[1].stderr
    np.testing.assert_allclose(plain, hinted, atol=1e-4)
