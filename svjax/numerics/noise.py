"""The random numbers of one step, all derived from its key.

Bits are Threefry hashes of counters (Salmon, Moraes, Dror and Shaw 2011), and normals come from
them by the inverse of the distribution function.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from svjax.numerics.xla.hints import in_blocks, once

Words = UInt32[Array, " n"]

_POOL = 64


class Noise:
    """Hands out fresh random numbers while one step is traced; not for use inside inner loops.

    Every call of JAX's generator costs a loop to compile and to run, so the bits are drawn in
    bulk, with room for `reserve` long-vector entries. Those have float32 resolution.
    """

    def __init__(self, key: PRNGKeyArray, dtype: DTypeLike, reserve: int = 0) -> None:
        self._dtype, self._key = dtype, jax.random.key_data(key)
        if self._key.shape != (2,):
            self._key = jax.random.bits(key, (2,), jnp.uint32)
        self._stock, self._counter, self._in_stock = _POOL + reserve, 0, 0
        self._used, self._inner = _POOL, 0

    def apart(self) -> "Noise":
        """A source for use inside one inner loop. It takes none of this one's numbers."""
        self._inner += 1
        return Noise(folded_in(self._key, 2**32 - self._inner), self._dtype)

    def key(self) -> PRNGKeyArray:
        """A fresh key, for draws that this class does not offer."""
        return jax.random.wrap_key_data(self._words(2), impl="threefry2x32")

    def uniform(self, *shape: int) -> Float[Array, "*shape"]:
        """Strictly between zero and one."""
        if (size := math.prod(shape)) <= _POOL // 4:
            return self._take(0, shape)
        return _unit(self._words(size), jnp.float32).reshape(shape).astype(self._dtype)

    def normal(self, *shape: int) -> Float[Array, "*shape"]:
        if (size := math.prod(shape)) <= _POOL // 4:
            return self._take(1, shape)
        normal = once(in_blocks(normal_quantile, _unit(self._words(size), jnp.float32)))
        return normal.reshape(shape).astype(self._dtype)

    def accepts(self, log_ratio: Float[Array, "*shape"]) -> Array:
        """The Metropolis test. A NaN ratio marks a proposal outside the support, and rejects."""
        return once(jnp.log(self.uniform(*log_ratio.shape)) < log_ratio)

    def _take(self, kind: int, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        size = math.prod(shape)
        if self._used + size > _POOL:
            uniform = once(_unit(self._words(_POOL), self._dtype))
            self._pools, self._used = (uniform, once(normal_quantile(uniform))), 0
        self._used += size
        return lax.slice(self._pools[kind], (self._used - size,), (self._used,)).reshape(shape)

    def _words(self, count: int) -> UInt32[Array, " count"]:
        if count > self._in_stock:
            self._in_stock, self._stock = max(count, self._stock), 0
            self._bits = once(_hashed(self._key, self._counter + 1, self._in_stock))
            self._counter += self._in_stock
        self._in_stock -= count
        return lax.slice(self._bits, (self._in_stock,), (self._in_stock + count,))


def _hashed(key: UInt32[Array, " 2"], first: int, count: int) -> UInt32[Array, " count"]:
    """Of the counters from `first` on. Each of Threefry's two words would be a kernel."""

    def bits(counter: Words) -> Words:
        return jnp.bitwise_xor(*_threefry(key, jnp.zeros_like(counter), counter))

    return in_blocks(bits, jnp.arange(first, first + count, dtype=jnp.uint32))


@partial(jax.jit, inline=True)  # traced once for each shape
def _threefry(key: UInt32[Array, " 2"], first: Words, second: Words) -> list[Words]:
    """JAX's own hash. On a CPU that is a loop, which compiles to a dozen kernels for each use."""
    keys = key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)
    first, second = first + keys[0], second + keys[1]
    for block in range(1, 6):
        for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            first += second
            second = first ^ ((second << turn) | (second >> (32 - turn)))
        first, second = first + keys[block % 3], second + keys[(block + 1) % 3] + block
    return [first, second]


def folded_in(key: UInt32[Array, " 2"], number: UInt32[Array, ""] | int) -> PRNGKeyArray:
    """`jax.random.fold_in`, from a key's data."""
    number = jnp.full(2, number, jnp.uint32)
    first, second = _threefry(key, 0 * number, number)
    words = jnp.where(jnp.arange(2) == 0, first, second)
    return jax.random.wrap_key_data(once(words), impl="threefry2x32")


def uniform_pairs(
    key: PRNGKeyArray, first: UInt32[Array, " n"], second: UInt32[Array, " n"]
) -> list[Float[Array, " n"]]:
    """Two float32 uniforms for each pair of counters."""
    return [_unit(each, jnp.float32) for each in _threefry(jax.random.key_data(key), first, second)]


def normal_quantile(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    edge = 1 - jnp.finfo(p.dtype).eps / 2
    return math.sqrt(2) * lax.erf_inv(jnp.clip(2 * p - 1, -edge, edge))


def _unit(words: UInt32[Array, " n"], dtype: DTypeLike) -> Float[Array, " n"]:
    bits = 23 if dtype == jnp.float32 else 31
    return ((words >> (32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits
