"""Older XLA aborts the process if a hinted loop has an argument that it finds no use for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_cannot_abort
from jax import lax

from svjax.numerics.hints import tight_scan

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
