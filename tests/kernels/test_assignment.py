from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import pkjax as pk
from pkjax._backend.arrays import cast
from pkjax.kernels import State
from pkjax.kernels.assignment.bitwise import sweep_by_bits
from pkjax.kernels.assignment.blocked import sweep_in_blocks
from pkjax.kernels.assignment.categorical import choose, in_choosing_order
from pkjax.kernels.assignment.hybrid import empty_rule
from pkjax.kernels.assignment.scan import scan_rows

COMPONENT = cast(pk.Normal(0, 1, 2, 1), np.float32)


def scene(seed, n, capacity, theta):
    """A state with many small clusters, so that a sweep has many births and deaths."""
    rng = np.random.default_rng(seed)
    used = rng.permutation(capacity)[: rng.integers(1, capacity)]
    shares = rng.dirichlet(np.full(len(used), 0.15))
    labels = rng.choice(used, n, p=shares)
    labels[rng.integers(n, size=len(used))] = used
    counts = np.bincount(labels, minlength=capacity)
    state = State(
        labels=labels.astype(np.int32),
        counts=counts.astype(np.int32),
        params={"loc": rng.normal(size=capacity), "scale": rng.uniform(0.5, 2, capacity)},
        log_masses=np.log(rng.gamma(np.maximum(counts, 1) - 0.5)),
        log_surplus=None,
        latent=(),
        hyperparameters={},
    )
    return cast((pk.PitmanYor(0.5, theta), state, rng.normal(size=n), rng.random(n)), np.float32)


@partial(jax.jit, static_argnums=0, static_argnames="gaps")
def sweep(block, prior, state, x, uniforms, gaps=False):
    rule = empty_rule(prior, (), len(state.counts), len(x))._replace(gaps=gaps)
    if block is None:
        assigned, _, full = scan_rows(rule, (), state, COMPONENT, x, uniforms)
    else:
        assigned, full, _ = sweep_in_blocks(rule, state, COMPONENT, x, uniforms, block)
    return assigned.labels, assigned.counts, full


def assert_same(left, right):
    for one, other in zip(left, right, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize(
    ("n", "capacity", "block"),
    [
        (61, 12, 7),
        pytest.param(61, 12, 100, marks=pytest.mark.slow),
        pytest.param(2500, 12, 300, marks=pytest.mark.slow),
        pytest.param(200, 100, 64, marks=pytest.mark.slow),
    ],
)
@given(seed=st.integers(0, 10**6), theta=st.sampled_from([0.1, 3.0, 100.0]))
def test_blocks_give_the_labels_of_the_scan(n, capacity, block, seed, theta):
    inputs = scene(seed, n, capacity, theta)
    labels, counts, full = sweep(None, *inputs)
    assert_same(sweep(block, *inputs), (labels, counts, full))
    np.testing.assert_array_equal(counts, np.bincount(labels, minlength=capacity))


@pytest.mark.parametrize("capacity", [12, pytest.param(40, marks=pytest.mark.slow)])
def test_one_pass_over_many_chains_gives_the_labels_of_the_scan(capacity):
    def by_bits(prior, state, x, uniforms):
        rule = empty_rule(prior, (), capacity, len(x))
        assigned, full = sweep_by_bits(rule, state, COMPONENT, x, uniforms)
        return assigned.labels, assigned.counts, full

    scenes = [scene(seed, 61, capacity, (3.0, 100.0)[seed % 2]) for seed in range(20)]
    with pk.kernels.shaped_for("plain"):
        together = jax.jit(jax.vmap(by_bits))(*jax.tree.map(lambda *a: np.stack(a), *scenes))
    assert 0 < together[2].sum() < len(scenes)
    for chain, inputs in enumerate(scenes):
        assert_same([part[chain] for part in together], sweep(None, *inputs))


def test_the_scenes_have_births_deaths_and_overflows():
    births = deaths = overflows = 0
    for seed in range(20):
        inputs = scene(seed, 61, 12, 3.0)
        _, counts, full = sweep(None, *inputs)
        births += ((inputs[1].counts == 0) & (counts > 0)).sum()
        deaths += ((inputs[1].counts > 0) & (counts == 0)).sum()
        overflows += full
    assert min(births, deaths) > 10
    assert 0 < overflows < 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "chains"),
    [(61, 35), *(pytest.param(*c, marks=pytest.mark.thorough) for c in [(61, 3), (2500, 51)])],
)
def test_chains_scan_together_as_they_do_alone(n, chains):
    scenes = [scene(seed, n, 12, 3.0) for seed in range(chains)]
    scan = partial(sweep, None, gaps=n < 512)
    together = jax.vmap(scan)(*jax.tree.map(lambda *a: np.stack(a), *scenes))
    for chain, inputs in enumerate(scenes):
        assert_same([part[chain] for part in together], scan(*inputs))


compiled_choice = jax.jit(choose, static_argnums=3, static_argnames="gaps")
CIRCLES = [(8, False), (21, False), (100, False), (21, True)]  # slots, and whether with gaps


def transitions(log_p, n, points, gaps):
    """The matrix of `choose` from the possible slots, by quadrature over its uniform."""
    old = np.repeat(np.flatnonzero(log_p > -np.inf), points)
    u = np.tile((np.arange(points, dtype=np.float32) + 0.5) / points, len(old) // points)
    columns = np.broadcast_to(log_p[:, None], (len(log_p), len(old)))
    new = np.asarray(compiled_choice(columns, old, u, n, gaps=gaps)).reshape(-1, points)
    return np.stack([np.bincount(row, minlength=len(log_p)) for row in new]) / points


@pytest.mark.parametrize(("capacity", "gaps"), CIRCLES)
@pytest.mark.parametrize("n", [10, 10**6])
@given(seed=st.integers(0, 10**6))
def test_a_choice_keeps_its_law(capacity, gaps, n, seed):
    rng, points = np.random.default_rng(seed), 1000
    p = np.zeros(capacity)
    p[rng.permutation(capacity)[:6]] = rng.dirichlet(np.full(6, 0.5))
    with np.errstate(divide="ignore"):
        log_p = (np.log(p) + rng.normal(0, 50)).astype(np.float32)
    # Each gap is one more interval for the quadrature to round, so it takes a finer grid.
    matrix = transitions(log_p, n, points * (8 if gaps else 1), gaps)
    np.testing.assert_allclose(p[p > 0] @ matrix, p, atol=1.01 / points)
    assert not matrix[:, p == 0].any()


def test_gaps_hold_back_few_rows_and_keep_the_law_to_five_digits():
    log_p = np.random.default_rng(0).normal(0, 1, 11).astype(np.float32)
    p = special.softmax(log_p.astype(float))
    matrix = transitions(log_p, 10, 10**5, gaps=True)
    np.testing.assert_allclose(p @ matrix, p, atol=1e-5)
    assert 0.01 < p @ matrix.diagonal() < 0.07


@pytest.mark.parametrize(("capacity", "gaps"), CIRCLES)
def test_a_row_by_itself_chooses_as_it_does_among_others(capacity, gaps):
    rng = np.random.default_rng(0)
    log_p, u = rng.normal(0, 2, (capacity, 50)).astype(np.float32), rng.random(50, np.float32)
    old, each = rng.integers(capacity, size=50), partial(compiled_choice, gaps=gaps)
    assert [each(*own, 10) for own in zip(log_p.T, old, u, strict=True)] == [
        *each(log_p, old, u, 10)
    ]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("own", [-np.inf, -300.0, 0.0])
def test_a_row_leaves_a_hopeless_slot_and_never_enters_an_impossible_one(own, gaps):
    log_p = np.tile(np.float32([[-np.inf], [own], [-np.inf], [100], [-np.inf]]), 4)
    u = np.float32([2.0**-33, 0.3, 0.7, 1 - 2.0**-24])
    for n in (10, 10**6):
        assert compiled_choice(log_p, np.full(4, 1), u, n, gaps=gaps).tolist() == [3] * 4


@pytest.mark.parametrize("gaps", [False, True])
def test_a_row_with_no_possible_slot_stays(gaps):
    log_p, old = np.full((5, 2), -np.inf, np.float32), np.array([0, 3])
    assert compiled_choice(log_p, old, np.float32([0.2, 0.9]), 10, gaps=gaps).tolist() == [0, 3]


def test_long_data_resolve_a_chance_below_the_spacing_of_float32():
    n, log_masses = 10**6, jnp.log(jnp.array([0.5, 1.0, 0.5]))
    labels, counts = jnp.arange(n) % 2 * 2, jnp.array([n // 2, 0, n // 2])
    start = State(labels, counts, {"loc": jnp.arange(3.0)}, log_masses, None, (), {})
    state, put_back = in_choosing_order(start, jnp.log(1e-8))
    log_p = jnp.where(state.occupied, state.log_masses, jnp.log(1e-8))
    u = (np.arange(1000, dtype=np.float32) + 0.5) * 2.0**-32  # the lowest that `uniform` gives
    new = choose(jnp.tile(log_p[:, None], 1000), state.labels[:1000], u, n)
    assert (put_back(state._replace(labels=new)).labels == 1).sum() == round(1e-8 * 2**32)
    assert_same(jax.tree.leaves(put_back(state)), jax.tree.leaves(start))
