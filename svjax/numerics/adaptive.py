"""The law that a few parameters are proposed from: fitted to a burn-in, or local."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from svjax.numerics.noise import Noise
from svjax.numerics.proposals import Cholesky, Moments, Point, times
from svjax.numerics.recursions import Scalar

Points = Float[Array, "d k"]

_BEND = 0.25
_WARY_BEND, _WARY_SCALE = 0.4, 0.955
_WIDE_SHARE, _WIDE_BEND = 0.05, 0.8  # so that a point far from the moments is soon left
_STRETCHED_SHARE = 0.4  # of local laws
_USUAL, _WIDEST = 0.4, 2.0  # the largest sd of a local law: as a rule, and where stretched
_LARGEST_SKEW = 1.5


class AdaptiveProposal(NamedTuple):
    """The law of centre + log(1 + power * t) / power, for t = root @ sinh(bend * z) / bend.

    z is standard normal. The sinh makes the tails heavy, and the logarithm undoes the transform of
    Box and Cox (1964) that suits each coordinate's skewness.

    A local law is centred on an auxiliary point, drawn so that the current one follows the law.
    The target then includes the law, which so drops out of the Metropolis ratio.
    """

    centre: Point
    root: Cholesky
    power: Point
    bend: Scalar
    local: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        moments: Moments,
        third: Point,
        axes: Sequence[int],
        point: Point,
        local: Bool[Array, ""],
        noise: Noise,
        wary: Bool[Array, ""] | bool = False,
    ) -> "AdaptiveProposal":
        """From the `axes` of the moments. A local law takes only their shape, at a random scale.

        A `wary` one has heavier tails, for a move that makes few proposals to leave them by.
        """
        (mean, cov, _), third, wary = moments.along(axes), third[np.array(axes)], wary & ~local
        sd = jnp.sqrt(jnp.diag(cov))
        u, extent, caution = noise.uniform(3)
        wide = ~local & (u < _WIDE_SHARE)
        lean = -jnp.clip(third / sd**3, -_LARGEST_SKEW, _LARGEST_SKEW) / 3
        plain = local | wide | (jnp.abs(lean) < 0.003)
        lean = jnp.where(plain, 0.003 * sd, lean)  # a power of zero would give 0 / 0
        shrink = (1 + 2.7 * lean**2) ** -0.5  # fitted to the moments of such laws
        scale = shrink * jnp.where(wary, _WARY_SCALE, jnp.ones_like(u))
        # One coordinate may be far off while the others are not.
        stretched = jnp.arange(len(axes), dtype=u.dtype) == u * len(axes) // _STRETCHED_SHARE
        stretch = jnp.where(
            stretched,
            jnp.maximum(_WIDEST / sd, 1) ** jnp.sqrt(extent),
            jnp.minimum(_USUAL / sd, 1) * jnp.exp(-2 * caution**3),
        )
        law = cls(
            centre=jnp.where(local, 0, mean + lean * sd * jnp.sqrt(shrink) / 2),
            root=Cholesky.of(cov).scaled(jnp.where(local, stretch, scale)),
            power=lean / sd,
            bend=jnp.where(wide, _WIDE_BEND, jnp.where(wary, _WARY_BEND, jnp.full_like(u, _BEND))),
            local=local,
        )
        step = law.draw(noise.normal(len(axes), 1))[0][:, 0]
        return law._replace(centre=jnp.where(local, point - step, law.centre))

    def draw(self, normal: Points) -> tuple[Points, Bool[Array, " k"]]:
        """A point for each column, and whether there is one: the logarithm may have no value."""
        bent = jnp.sinh(self.bend * normal) / self.bend
        growth = self.power[:, None] * times(self.root.lower, bent)
        shift = jnp.log1p(jnp.where(growth > -1, growth, 0)) / self.power[:, None]
        return self.centre[:, None] + shift, jnp.all(growth > -1, axis=0)

    def normals(self, points: Points) -> Points:
        """What `draw` maps to these points."""
        power = self.power[:, None]
        spread = jnp.expm1(power * (points - self.centre[:, None])) / power
        return jnp.arcsinh(self.bend * times(self.root.inverse, spread)) / self.bend

    def log_density(self, points: Points, normals: Points) -> Float[Array, " k"]:
        """Of points with their normals, up to a constant. That of a local law counts as zero."""
        bent = jnp.abs(self.bend * normals)
        log_cosh = bent + jnp.log(1 + jnp.exp(-2 * bent))
        density = self.power[:, None] * (points - self.centre[:, None]) - normals**2 / 2 - log_cosh
        return jnp.where(self.local, 0, jnp.sum(density, axis=0))
