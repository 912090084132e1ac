"""A new cluster's mass: a size-biased pick s ∝ s ρ(s) f(v - s) from a surplus v."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._backend.arrays import select
from pkjax._checks import POSITIVE, Range
from pkjax.random.basic import uniform
from pkjax.random.kanter import angle_envelope, excess, log_least_a
from pkjax.random.numerics import (
    Real,
    as_reals,
    log1mexp,
    log1mexp_of_log,
    log_softplus,
)
from pkjax.random.rejection import rejection_sample

Needed = Bool[Array, "..."] | bool
Shares = tuple[Real, Real]  # log s/v and log (v - s)/v


class NewMass(NamedTuple):
    """The logs of the piece and of what is left. Either may vanish beside the other.

    Attributes:
        log_mass: the log of the atom that was broken off.
        log_rest: the log of what is left.
        exhausted: whether a bounded loop gave up.
    """

    log_mass: Real
    log_rest: Real
    exhausted: Bool[Array, ""]


def stable_new_mass(
    key: PRNGKeyArray, sigma: ArrayLike, log_v: ArrayLike, *, needed: Needed = True
) -> NewMass:
    """A size-biased atom of a stable measure whose total is v, for any sigma in (0, 1).

    Write v - s = v (1 + y/a)^(-1/α), with Kanter's a taken at v. Then (z, y) has density
    ∝ exp(-a - y) r^-σ, where r = s/v, and r^-σ ≤ max(1, α)^σ + (αa/y)^σ.

    Args:
        key: a JAX random key.
        sigma: the discount σ, between 0 and 1.
        log_v: the log of the total mass v.
        needed: false where the result will go unused, so that a loop under `vmap` does not wait for
            it.

    Returns:
        The logs of the atom and of what is left, and a flag that is true if a bounded loop gave up.

    Raises:
        ValueError: if a parameter is out of range.

    Examples:
        >>> import jax
        >>> log_s, log_rest, exhausted = stable_new_mass(jax.random.key(0), 0.8, log_v=0.0)
        >>> round(float(jax.numpy.exp(log_s) + jax.numpy.exp(log_rest)), 4)
        1.0
    """
    Range(0, 1).check("stable_new_mass", "sigma", sigma)
    sigma, log_v = as_reals(sigma, log_v)
    log_a0 = log_least_a(sigma, log_v)
    log_alpha = jnp.log(sigma) - jnp.log1p(-sigma)
    # The envelope in y has three parts: flat × e^-y, spike × y^-σ below 1, spike × e^-y above.
    flat = jnp.exp(sigma * jnp.maximum(log_alpha, 0))
    below = 1 / (1 - sigma)
    area = below + 1 / jnp.e

    def spike_at(risen: Real) -> Real:
        return jnp.exp(sigma * (log_alpha + log_a0 + risen))

    def log_bound(low: Real, high: Real) -> Real:
        peak = jnp.clip(jnp.log(sigma) - log_a0, low, high)  # of a^σ e^-a
        rest = jnp.exp(excess(log_a0, low) - excess(log_a0, peak))
        return jnp.log(flat + area * spike_at(peak) * rest) - excess(log_a0, low)

    envelope = angle_envelope(sigma, log_a0, log_bound, 2 * jnp.log1p(-sigma) - 1.5, cells=16)

    def propose(key: PRNGKeyArray) -> tuple[Shares, Array]:
        pick, place, part, u, test = uniform(key, (5,), sigma.dtype)
        (_, _, risen), log_height = envelope.draw(pick, place)
        spike = spike_at(risen)
        total = flat + area * spike
        in_spike, in_tail = part * total < below * spike, part * total < area * spike
        log_u = jnp.log(u)
        log_y = jnp.where(in_spike, below * log_u, jnp.log(jnp.where(in_tail, 1, 0) - log_u))
        log_drop = log_softplus(log_y - log_a0 - risen) - log_alpha
        log_r = log1mexp_of_log(log_drop)
        # The envelope over the target's e^-y r^-σ.
        spiked = jnp.where(log_y < 0, sigma * (log_r - log_y) + jnp.exp(log_y), sigma * log_r)
        slack = flat * jnp.exp(sigma * log_r) + spike * jnp.exp(spiked)
        chance = jnp.exp(-excess(log_a0, risen) - log_height) * total / slack
        return (log_r, -jnp.exp(log_drop)), test < chance

    shares, exhausted = rejection_sample(key, propose, tries=4, max_passes=4096, needed=needed)
    return NewMass(log_v + shares[0], log_v + shares[1], exhausted)


def log_beta_new_mass(
    key: PRNGKeyArray, b: ArrayLike, log_v: ArrayLike, *, needed: Needed = True
) -> NewMass:
    """A size-biased atom of a log-beta measure whose total is v, for any a, b > 0.

    The density is ∝ (1 - e^(s-v))^(b-1) q(s), with q(s) = (1 - e^-bs)/(1 - e^-s). Given the
    total, `a` drops out.

    Args:
        key: a JAX random key.
        b: the measure's second parameter, above zero.
        log_v: the log of the total mass v.
        needed: false where the result will go unused, so that a loop under `vmap` does not wait for
            it.

    Returns:
        The logs of the atom and of what is left, and a flag that is true if a bounded loop gave up.

    Raises:
        ValueError: if a parameter is out of range.

    Examples:
        >>> import jax
        >>> log_s, log_rest, exhausted = log_beta_new_mass(jax.random.key(0), b=0.4, log_v=0.0)
        >>> bool(log_s < 0)
        True
    """
    POSITIVE.check("log_beta_new_mass", "b", b)
    b, log_v = jnp.broadcast_arrays(*as_reals(b, log_v))
    # Below this the share s/v is Beta(1, b) to within rounding.
    v = jnp.exp(jnp.maximum(log_v, -50))

    def propose(key: PRNGKeyArray) -> tuple[Shares, Array]:
        part, u, test = uniform(key, (3, *v.shape), v.dtype)
        shares, chance = select(b < 1, _rising(b, v, part, u), _falling(b, v, part, u))
        return shares, test < chance

    shares, exhausted = rejection_sample(key, propose, tries=4, needed=needed)
    return NewMass(log_v + shares[0], log_v + shares[1], exhausted)


def _q(b: Real, s: Real) -> Real:
    s = jnp.maximum(s, 1e-30)
    return jnp.expm1(-b * s) / jnp.expm1(-s)


def _rising(b: Real, v: Real, part: Real, u: Real) -> tuple[Shares, Real]:
    """A proposal and its chance for b < 1, under q(v) (1 + (v - s)^(b-1))."""
    log_rest = jnp.log1p(-u) / jnp.where(part * (v + v**b / b) < v, 1, b)
    log_r, log_y = log1mexp(-log_rest), jnp.log(v) + log_rest
    near = jnp.exp((1 - b) * (log_y - log1mexp_of_log(log_y)))
    chance = near / (1 + jnp.exp((1 - b) * log_y)) * _q(b, v * jnp.exp(log_r)) / _q(b, v)
    return (log_r, log_rest), chance


def _falling(b: Real, v: Real, part: Real, u: Real) -> tuple[Shares, Real]:
    """A proposal and its chance for b ≥ 1, with β = b - 1.

    The first factor is log-concave, so it falls at least as fast as exp(-βs/(e^v - 1)). Up to
    that scale the envelope is 1 + 1.3β/(1 + βs) ≥ q(s), and past it an exponential.
    """
    beta = b - 1
    scale = jnp.minimum(v, jnp.expm1(v) / beta)
    reach, last = jnp.log1p(beta * scale), _q(b, scale)
    head = scale + 1.3 * reach
    pick = part * (head + jnp.where(scale < v, last * scale / jnp.e, 0))
    s = jnp.where(pick <= scale, scale * u, jnp.expm1(reach * u) / beta)
    s = jnp.where(pick <= head, s, scale * (1 - jnp.log(u)))
    envelope = jnp.where(pick <= head, 1 + 1.3 * beta / (1 + beta * s), last * u / jnp.e)
    log_first = beta * jnp.log1p(-jnp.exp(s - v) * jnp.expm1(-s) / jnp.expm1(-v))
    chance = jnp.where(s < v, jnp.exp(log_first) * _q(b, s) / envelope, 0)
    return (jnp.log(s / v), jnp.log1p(-s / v)), chance
