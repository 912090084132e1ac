"""An operation in a Pallas kernel gives what plain JAX gives, on shapes that need padding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from pkjax._fusing import inlining, kernel, tiles
from pkjax._fusing.primitive import fused
from pkjax._platforms import shaped_for
from pkjax.random.basic import log_gamma, uniform

pytestmark = pytest.mark.unoptimised

_random = np.random.default_rng(0)
A = _random.normal(size=(2, 5, 3, 6)).astype(np.float32)
A[1, 1, 2, 3], A[1, 4, 0, 0] = np.nan, -np.inf
PLACES = np.int32([[4, 0, 4, 9, -2, 1, -30], [2, 2, 3, 0, 1, 5, 2]])  # repeated, and out of range


def halve(a, i):
    def more(carry):
        return carry[0] / 2, carry[1] + 1, carry[0]

    return lax.while_loop(lambda c: c[0].sum() > 0.1, more, (abs(a[0]), i[0], a[0]))


OPERATIONS = {
    "arranging": lambda a, i: [
        *(a.transpose(2, 0, 1), a.reshape(15, 6), a.reshape(6, 15), a[:, :2].reshape(5, 12)),
        *(a[:4, :2, :4].reshape(8, 4), a[1:4, ::2, 5], a[::-1], jnp.roll(i, 2), jnp.tile(i, 3)),
        *(jnp.concatenate([a, a[:, :1] > 0, a], 1), jnp.stack([i, i, -i]), *jnp.split(i, [2, 3])),
        *(jnp.pad(a, [(1, 2), (0, 0), (3, 0)], constant_values=7), jnp.diagonal(a, 0, 0, 2)),
        jnp.broadcast_to(i[:, None, None], (7, 2, 3)) + jnp.arange(3, dtype=i.dtype),
    ],
    "indexing": lambda a, i: [
        *(a[i], a[:, i, i[::-1]], a.at[i].get(mode="fill"), (a > 0)[i[0], :, i[1]]),
        jnp.take_along_axis(a[0], i[:6].reshape(3, 2), 1),
        *(lax.dynamic_slice(a, i[2:5], (2, 3, 3)), lax.dynamic_update_slice(a, a[:2, :1], i[:3])),
        jax.vmap(lambda own, place: own[place])(a, i[:5]),
        a[:, :1, 0][i[:, None], i[:6].reshape(1, 6) * 0],
    ],
    "scattering": lambda a, i: [
        *(jnp.zeros(5, jnp.int32).at[i].add(1), i.at[i].min(i[::-1]), i.at[i].max(3, mode="clip")),
        *(a.at[i[1:4]].set(a[:3]), a.at[1:3, 0].set(a[3:, 1]), a.at[:, :, i[:3]].add(a[..., 3:])),
        jax.vmap(lambda own, place: own.at[place].set(-1.0))(a, i[:5]),
    ],
    "reducing": lambda a, i: [
        *(
            a.sum((0, 2)),
            a.max(2),
            a.min(),
            (a > 1).any(0),
            (a < 2).all(1),
            i.min(),
            (-abs(i)).max(),
        ),
        *(a.argmax(0), a.argmin(2), i.argmax(), (a > 0).argmax(1), jnp.cumsum(a, 2)),
        *(jnp.einsum("kij,kmj->kim", a, a), jnp.einsum("kij,kim->jm", a, a)),
    ],
    "arithmetic": lambda a, i: [
        *(jnp.maximum(a, 0), jnp.minimum(a, a[0]), jnp.clip(a, -1, 1), (9 * a).astype(jnp.int32)),
        *(i // 3, 100 % (2 * i + 1), lax.select_n(abs(i) % 3, i, 2 * i, -i), a.astype(bool)),
        *(jax.nn.softplus(a), jax.nn.logsumexp(a, 1), jnp.where(a > 0, 2, 0.5)),
        *(jnp.signbit(a), i >> 1),
    ],
    "scalars and constants": lambda a, i: [
        *(lax.erf_inv(jnp.tanh(a[0, 0, 0])), lax.neg(np.float32(2)), lax.square(np.float32(3))),
        lax.scan(lambda _, row: (False, row[0, 0]), i[0] > 2, a),
        lax.cond(i[0] > 2, lambda: 1.5, lambda: a[0, 0, 1]),
    ],
    "loops": lambda a, i: [
        halve(a, i),
        jax.vmap(halve)(abs(jnp.nan_to_num(a, neginf=0)), i[:5, None]),
        lax.scan(lambda total, row: (total + row, total[1]), a[0], a, reverse=True),
        lax.switch(i[0] % 3, [jnp.sin, jnp.exp, jnp.tanh], a),
    ],
}


def in_one_kernel(function, *arguments, interpret=True):
    """With a chain for each entry of the first axis. Half the arrays are tiles, half in memory."""

    def both(*own):
        return function(*own), function(*(a + 0 for a in own))

    def chain(*own):
        flat = inlining.inlined(closed, own)
        assert all(map(kernel.fits, flat.eqns))
        inputs = dict(zip(flat.jaxpr.constvars + flat.jaxpr.invars, [*flat.consts, *own]))  # noqa: B905
        return kernel.launch(flat.eqns, inputs, flat.jaxpr.outvars, interpret)

    closed = jax.make_jaxpr(both)(*(a[0] for a in arguments))
    run = jax.jit(jax.vmap(chain))
    if interpret:
        return run(*arguments)
    return run.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def assert_as_in_jax(function, *arguments):
    found = in_one_kernel(function, *arguments)
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*arguments))
    for number, (own, right) in enumerate(zip(found, 2 * expected, strict=True)):
        assert own.dtype == right.dtype
        np.testing.assert_allclose(own, right, rtol=1e-5, atol=1e-6, err_msg=f"result {number}")


@pytest.mark.parametrize("kind", OPERATIONS)
def test_a_kernel_gives_what_jax_gives(kind):
    assert_as_in_jax(OPERATIONS[kind], A, PLACES)


@pytest.mark.parametrize("kind", OPERATIONS)
@pytest.mark.thorough
def test_a_kernel_lowers_to_triton(kind):
    assert "triton" in in_one_kernel(OPERATIONS[kind], A, PLACES, interpret=False)


def test_what_would_need_too_large_a_tile_is_done_in_turns():
    table, rows = _random.normal(size=(2, 2, 300, 9)).astype(np.float32)
    labels = _random.integers(0, 20, (2, 300), np.int32)
    assert tiles.LARGEST_TILE < 512 * 16 * 16
    assert_as_in_jax(lambda t, x, i: (t[i], x @ t[:9]), table[:, :20], rows, labels)


def test_a_few_entries_of_a_long_table_are_read_in_turns():
    table = _random.normal(size=(2, 3000, 2)).astype(np.float32)
    places = _random.integers(0, 3000, (2, 3, 7), np.int32)
    assert_as_in_jax(lambda t, i: (t[:, 0][i[0]], t[i], t.T[:, i]), table, places)


def test_log_gamma_is_scipys():
    x = np.float32([[1e-30, 1e-3, 0.5, 1, 1.5, 2, 7.9, 8, 100, 1e7, -0.3, -20.5, 0, np.inf]])
    found = in_one_kernel(lax.lgamma, x)[0]
    np.testing.assert_allclose(found, special.gammaln(x.astype(float)), rtol=1e-6, atol=2e-6)


@pytest.mark.parametrize("name", ["erf", "erfc"])
def test_the_error_functions_are_scipys(name):
    x = np.float32([[0, 1e-20, 0.3, -0.7, 1.49, 1.5, -1.6, 3, 8, -40, np.inf, -np.inf, np.nan]])
    found = in_one_kernel(getattr(lax, name), x)[0]
    np.testing.assert_allclose(found, getattr(special, name)(x.astype(float)), rtol=1e-5)


def test_keys_and_operations_that_no_kernel_takes_pass_between_kernels():
    def chain(key, a):
        keys = jax.random.split(key, 3)
        gammas = jnp.sort(log_gamma(keys[2], abs(a[0])))  # XLA keeps the sort

        def turn(total, key):
            return jnp.sort(total + uniform(key, total.shape, a.dtype)), key

        total, used = lax.scan(turn, gammas, keys)
        return total, jax.random.key_data(used), jax.random.normal(keys[0])

    def run(shape):
        with shaped_for(shape):
            each = jax.vmap(jax.vmap(lambda *own: fused(lambda: chain(*own))), (0, None))
            return jax.jit(each)(jax.random.split(jax.random.key(0), (3, 2)), A)

    for own, right in zip(run("gpu"), run("plain"), strict=True):
        np.testing.assert_allclose(own, right, rtol=1e-5, atol=1e-6)


def test_a_fused_function_can_be_differentiated():
    with shaped_for("gpu"):
        slope = jax.jit(jax.grad(lambda x: fused(lambda: (x**3).sum())))(np.float32([1, 2]))
    assert slope.tolist() == [3, 12]
