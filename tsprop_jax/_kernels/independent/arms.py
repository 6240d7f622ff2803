"""A block of independent arms, as every quadrature kernel sees it.

A family puts each arm on a common axis, x = centre + width * z, and gives the density and the nearer
tail of z. Arrays here are [arm, node, row]. Densities are per unit of z.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.block import Block, Parameters
from tsprop_jax._kernels.special.floats import by_precision, log_zero

FEW_ARMS = 16  # up to here, loops over the arms are unrolled


class Tail(NamedTuple):
    log_pdf: Array
    mills: Array  # the mass of one tail over the density
    below: Array  # True where that is the lower tail


class Standard(NamedTuple):
    centre: Array
    low: Array  # what rounding took from the centre
    width: Array  # 0 for a known reward
    shape: Any  # whatever else the family needs, as a pytree


class Family(Protocol):
    """Implemented by the posterior classes; `Independent` documents each part."""

    def _accepts(self, parameters: Parameters) -> Array: ...
    def _standardise(self, parameters: Parameters, lost: Parameters) -> Standard: ...
    def _tail(self, shape: Any, z: Array) -> Tail: ...
    def _bulk(self, shape: Any, z: Array) -> tuple[Array, Array, Array]: ...
    def _fall(self, shape: Any, z: Array, reach: float) -> Array: ...
    def _outline(self, shape: Any, z: Array) -> Array: ...
    def _log_rarest(self, shape: Any) -> Any: ...
    def _span(self, shape: Any, reach: float, like: Array) -> tuple[Array, Array]: ...


class Arms:
    """Checked, standardised arms. Bad rows and masked arms hold harmless values, and `valid` remembers."""

    def __init__(self, family: Family, block: Block, *, gradient: bool = False, known_rewards: bool = False) -> None:
        accepted = family._accepts(block.parameters)
        n_arms = len(accepted)
        mask = jnp.ones_like(accepted) if block.mask is None else block.mask
        self.valid = (accepted | ~mask).all(0) & mask.any(0)
        for index in (block.action, block.position):
            if index is not None:
                self.valid &= (index >= 0) & (index < n_arms)
        used = (mask & self.valid)[:, None]
        parameters = tuple(jnp.where(used, x[:, None], 1) for x in block.parameters)
        lost = tuple(jnp.zeros_like(parameters[0]) if x is None else jnp.where(used, x[:, None], 0) for x in block.lost)

        self.family, self.n_arms, self.masked = family, n_arms, block.mask is not None
        self.mask = (mask | ~self.valid)[:, None]
        self.centre, self.low, self.width, self.shape = family._standardise(parameters, lost)
        self.known = self.width == 0
        stand_in = self._stand_in_width() if known_rewards else 1
        self.width = jnp.where(self.known, stand_in, self.width)
        if block.action is not None:
            self.played = jnp.arange(n_arms)[:, None, None] == jnp.where(self.valid, block.action, 0)
        self._tangents = [self._tangent(parameters, lost, i) for i in range(len(parameters)) if gradient]

    def _tangent(self, parameters: Parameters, lost: Parameters, i: int) -> Standard:
        def standardise(x: Array) -> Standard:
            return self.family._standardise((*parameters[:i], x, *parameters[i + 1 :]), lost)

        return jax.jvp(standardise, (parameters[i],), (jnp.ones_like(parameters[i]),))[1]

    def _stand_in_width(self) -> Array:
        """Known rewards become arms too narrow to tell from points. Ties then split evenly, by symmetry."""
        centre, low, width = lax.stop_gradient((self.centre, self.low, self.width))

        def narrow() -> Array:
            gap = jnp.abs((centre[:, None] - centre) + (low[:, None] - low))
            nearest = jnp.where(self.known & (gap > 0), gap, jnp.inf).min(1)
            # Tied arms' largest draw lies about a width above their value, so the error is of the order of this share.
            share = by_precision(width, 1e-8, 1e-12) * jnp.where(self.mask & ~self.known, width, jnp.inf).min(0)
            stand_in = jnp.minimum(nearest / 200, share)
            return jnp.where(jnp.isinf(stand_in), 1, jnp.maximum(stand_in, jnp.finfo(width.dtype).tiny * 1e3))

        return lax.cond(self.known.any(), narrow, lambda: jnp.ones_like(width))

    def of_played(self, x: Array) -> Array:
        """The played arm's entry of `x`."""
        return jnp.where(self.played, x, 0).sum(0)

    def tail(self, z: Array) -> Tail:
        """A masked arm lies below everything."""
        tail = self.family._tail(self.shape, z)
        if not self.masked:
            return tail
        return Tail(jnp.where(self.mask, tail.log_pdf, log_zero(z)), tail.mills, tail.below & self.mask)

    def bulk(self, z: Array) -> tuple[Array, Array, Array]:
        """The density, the nearer tail's mass and which tail that is: the cheap form, for grids."""
        pdf, mass, below = self.family._bulk(self.shape, z)
        if not self.masked:
            return pdf, mass, below
        return jnp.where(self.mask, pdf, 0), jnp.where(self.mask, mass, 0), below & self.mask

    def velocities(self, z: Array) -> list[Array]:
        """For each parameter, how fast it moves the quantile now at z: -(dF / dparameter) / (dF / dx)."""
        velocities = []
        for tangent in self._tangents:
            velocity = tangent.centre + z * tangent.width
            if jax.tree.leaves(self.shape):
                at, change = jax.jvp(lambda shape: self.family._tail(shape, z), (self.shape,), (tangent.shape,))
                growth = (change.mills + at.mills * change.log_pdf) * self.width
                velocity = velocity + jnp.where(at.below, -growth, growth)
            velocities.append(velocity)
        return velocities


def sum_arms(x: Array) -> Array:
    """Unrolled, a sum joins the work before it in one vector loop."""
    return functools.reduce(jnp.add, jnp.unstack(x)) if len(x) <= FEW_ARMS else x.sum(0)


def flux_gradient(arms: Arms, z: Array, flux: Array) -> list[Array]:
    """The gradient of the played arm's probability, node by node, from the `flux` it trades with each other arm.

    Probability moves only where two draws cross, at the rate of their joint density times their relative
    velocity. Unlike the derivative of the integrand, this form has no terms that cancel when scales are far apart.
    """
    signed = jnp.where(arms.played, flux.sum(0), -flux)
    return [signed * velocity for velocity in arms.velocities(z)]
