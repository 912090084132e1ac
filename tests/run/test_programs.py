"""Programs kept on disk and in memory save time, and never change an answer."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from pkjax._backend import cache as _cache
from pkjax._backend import programs
from pkjax._backend.signature import signature

TRACES = []


@partial(jax.jit, static_argnames=("mesh", "power"))
def raised(x, *, mesh=None, power):
    TRACES.append(x.shape)
    return x**power


def call(power=2, n=3):
    programs._loaded.clear()  # as in a new process
    x = jnp.arange(1.0, n + 1)
    return programs.compiled(raised, (x,), {"mesh": None, "power": power}, {})(x).tolist()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(_cache.FOLDER_VARIABLE, str(tmp_path / "kept"))
    TRACES.clear()
    return tmp_path / "kept"


def test_a_program_from_the_disk_is_not_traced(folder):
    assert (call(), call(), call(3)) == ([1, 4, 9], [1, 4, 9], [1, 8, 27])
    assert len(TRACES) == len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("damage", [lambda a, b: a[:-9], lambda a, b: b"", lambda a, b: b])
def test_a_damaged_or_misplaced_file_is_compiled_again(folder, damage):
    call(3)
    (other,) = folder.iterdir()
    call()
    (own,) = set(folder.iterdir()) - {other}
    own.write_bytes(damage(own.read_bytes(), other.read_bytes()))
    assert (call(), call(), len(TRACES)) == ([1, 4, 9], [1, 4, 9], 3)


def test_the_last_programs_are_loaded_ahead_and_each_serves_its_own_call(folder):
    _cache.load_ahead(jax.devices()[:1])  # with nothing there
    call(), call(3)
    _cache.load_ahead(jax.devices()[:1])
    for path, early in _cache._ahead.items():
        early.result()
        path.unlink()
    assert (call(3), call(), len(TRACES)) == ([1, 8, 27], [1, 4, 9], 2)


def test_a_wrong_guess_is_neither_kept_nor_marked_as_used(folder):
    call()
    (path,) = folder.iterdir()
    os.utime(path, (0, 0))
    _cache.load_ahead(jax.devices()[:1])
    _cache._ahead[path].result()
    assert (call(3), _cache._ahead, path.stat().st_mtime) == ([1, 8, 27], {}, 0)


def test_a_program_of_another_machine_is_not_loaded_ahead(folder, monkeypatch):
    call()
    monkeypatch.setattr(_cache, "_surroundings", lambda: "another")
    _cache.load_ahead(jax.devices()[:1])
    assert not _cache._ahead


def test_a_folder_that_cannot_be_written_is_done_without(folder):
    folder.touch()
    assert call() == call() == [1, 4, 9]


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    call()
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(_cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    call(n=4)
    assert len(list(folder.iterdir())) == 1 and not first.exists()


@pytest.mark.parametrize(("function", "kept"), [(jax.lax.lgamma, 1), (jnp.linalg.cholesky, 0)])
def test_only_a_library_that_must_be_set_up_keeps_a_program_off_the_disk(folder, function, kept):
    programs.compiled(jax.jit(lambda x, mesh: function(x)), (jnp.eye(2),), {"mesh": None}, {})
    assert len(list(folder.glob("*"))) == kept


def test_what_tracing_found_is_remembered_by_shape(folder):
    def length(x):
        TRACES.append(x.shape)
        return len(x)

    found = [programs.remembered(length, x) for x in (np.zeros(3), np.ones(3), np.ones(4))]
    assert (found, TRACES) == ([3, 3, 4], [(3,), (4,)])


def test_a_second_program_compiles_beside_the_first_and_jaxs_settings_stay(folder):
    def meanwhile(shapes):
        beside.append(call(3, n=shapes.shape[0]))

    beside, x, before = [], jnp.arange(1.0, 4), dict(jax.config.values)
    for _ in range(2):  # the second time it is on the disk, and nobody need wait
        programs._loaded.clear()
        program = programs.compiled(raised, (x,), {"mesh": None, "power": 2}, {}, meanwhile)
        assert program(x).tolist() == [1, 4, 9]
    assert beside == [[1, 8, 27]] and dict(jax.config.values) == before


@pytest.mark.slow
def test_a_run_from_the_disk_traces_nothing(folder, monkeypatch):
    x = pk.datasets.galaxy()

    def run(x):
        model = pk.Mixture(pk.DirichletProcess(1), pk.Normal.from_data(x))
        return pk.sample(model, x, num_chains=2, num_warmup=2, num_samples=3, progress=False).labels

    first = run(x)
    programs._loaded.clear()
    jax.clear_caches()
    for method in ("init", "step"):
        monkeypatch.setattr(pk.kernels.Kernel, method, None)
    assert np.array_equal(run(x), first) and run(x[:70]).shape == (2, 3, 70)


def test_programs_in_memory_are_bounded(monkeypatch):
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 2)
    monkeypatch.setattr(programs, "_in_memory", {})
    TRACES.clear()
    for n in (5, 6, 5, 7, 5):
        call(n=n)
    assert TRACES == [(5,), (6,), (7,), (5,)]


def test_the_signature_covers_the_form_of_a_model_and_refuses_a_users_code(x64):
    def of(prior=None, sampler=pk.kernels.hybrid, **family):
        model = pk.Mixture(prior or pk.PitmanYor(0.3, 1), pk.Normal(0, 1, 2, 1, **family))
        found = signature(jax.device_put(sampler(model, 8)))
        return found and found.digest

    others = [
        of(pk.DirichletProcess(1)),
        of(pk.DirichletProcess(dist.Gamma(2, 1))),
        of(pk.DirichletProcess(dist.LogNormal(2, 1))),
        of(sampler=partial(pk.kernels.hybrid, split_merge=1)),
        of(missing="integrate"),
        of(resolution=np.ones(2)),
        of(),
    ]
    with jax.default_matmul_precision("highest"):
        others.append(of())
    assert None not in others and len(set(others)) == len(others)
    assert of(pk.PitmanYor(0.5, 2)) == of()
    assert of(pk.StablePK(0.5, lambda log_t: -log_t)) is None


@pytest.mark.slow
@pytest.mark.thorough
def test_a_distribution_means_the_same_in_a_process_that_flattens_it_otherwise(folder):
    script = """
import jax, numpyro.distributions as dist
from pkjax._backend.programs import compiled
ratio = jax.jit(lambda law, mesh: law.concentration / law.rate, static_argnames="mesh")
law = jax.device_put(dist.Gamma(6.0, 2.0))
print(jax.tree.leaves(law)[0], compiled(ratio, (law,), {"mesh": None}, {})(law))
"""
    printed = set()
    for seed in range(12):
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        printed.add(subprocess.check_output([sys.executable, "-c", script], env=environment))
        if len(printed) > 1:
            break
    assert printed == {b"6.0 3.0\n", b"2.0 3.0\n"}
    assert len(list(folder.iterdir())) == 1
