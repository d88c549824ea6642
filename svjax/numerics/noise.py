"""The random numbers of one step, all derived from its key."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

_POOL = 64
_KEYS = 8


class Noise:
    """Hands out fresh random numbers while one step is traced.

    Every call of JAX's generator costs a loop to compile and to run, so small requests are cut
    from one shared pool. Long vectors are drawn in float32, which halves their cost.
    """

    def __init__(self, key: PRNGKeyArray, dtype: Any) -> None:
        self._dtype = dtype
        self._keys = [key]
        self._used = _POOL

    def key(self) -> PRNGKeyArray:
        """A fresh key, for draws that this class does not offer."""
        if len(self._keys) == 1:
            self._keys = list(jax.random.split(self._keys[0], _KEYS))
        return self._keys.pop()

    def uniform(self, *shape: int) -> Float[Array, "*shape"]:
        if math.prod(shape) > _POOL // 2:
            return jax.random.uniform(self.key(), shape, jnp.float32).astype(self._dtype)
        return self._take(0, shape)

    def normal(self, *shape: int) -> Float[Array, "*shape"]:
        if math.prod(shape) > _POOL // 2:
            return jax.random.normal(self.key(), shape, jnp.float32).astype(self._dtype)
        return self._take(1, shape)

    def accepts(self, log_ratio: Float[Array, "*shape"]) -> Array:
        """The Metropolis test. A NaN ratio marks a proposal outside the support, and rejects."""
        return jnp.log(self.uniform(*log_ratio.shape)) < log_ratio

    def _take(self, kind: int, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        size = math.prod(shape)
        if self._used + size > _POOL:
            tiny = jnp.finfo(self._dtype).eps / 2
            uniform = jax.random.uniform(self.key(), (_POOL,), self._dtype, minval=tiny)
            # The barrier stops XLA from compiling the quantile function into every consumer.
            self._pools = lax.optimization_barrier((uniform, normal_quantile(uniform)))
            self._used = 0
        self._used += size
        return lax.slice(self._pools[kind], (self._used - size,), (self._used,)).reshape(shape)


def normal_quantile(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    edge = 1 - jnp.finfo(p.dtype).eps / 2
    return math.sqrt(2) * lax.erf_inv(jnp.clip(2 * p - 1, -edge, edge))
