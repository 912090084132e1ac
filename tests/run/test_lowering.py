"""The programs of a run, lowered for GPUs and TPUs, hold nothing that those handle badly."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import pkjax as pk
from pkjax.fitting.choice import choose
from pkjax.kernels.samplers import SAMPLERS
from pkjax.run.arguments import as_problem
from pkjax.run.chains import Chains
from pkjax.run.chunk import Length, Span, run_chunk, start_chains
from pkjax.run.plan import make_plan
from tests.exactness import lognormal_tilt, thorough_unless
from tests.run.toy import X, toy_model, walker

CHAINS = 512

# With x64 on, a Python float such as the 0.0 of `jnp.where(flag, x, 0.0)` is written as a float64
# constant, passed along or chosen, and converted. Nothing is computed with it.
LITERAL = re.compile(
    r"stablehlo\.(constant|while|select|convert.*\(tensor<f64>\))|\b(func|call|return)\b|^\s*\^bb"
)


def faults(function, *arguments):
    """What is wrong with `function` as a program for CUDA and for a TPU."""
    try:
        text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments)
    except (NotImplementedError, ValueError) as error:
        return [f"cannot be exported: {error}"]
    found = []
    for line in text.mlir_module().splitlines():
        if line.startswith("#loc"):
            continue
        if "xf64>" in line or ("<f64>" in line and not LITERAL.search(line)):
            found.append(f"float64: {line}")
        if re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", line):
            found.append(f"calls the host: {line}")
        if re.search(r"stablehlo\.(dot|convolution).*f32>", line) and "HIGHEST" not in line:
            found.append(f"no stated precision: {line}")
    return found


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x: x @ x, "no stated precision"),
        (lambda x: x.astype(jnp.float64).sum().astype(x.dtype), "float64"),
        (lambda x: x * jnp.exp(jnp.float64(x[0])).astype(x.dtype), "float64"),
        (lambda x: jax.pure_callback(np.sin, x, x), "cannot be exported"),
    ],
)
def test_planted_faults_are_found(function, fault, x64):
    assert faults(function, np.ones(3, np.float32))[0].startswith(fault)


def table(n):
    generator = np.random.default_rng(0)
    reals = generator.normal(size=(3, n)).astype(np.float32)
    others = {"count": generator.poisson(3, n), "kind": generator.choice(list("pqr"), n)}
    return pd.DataFrame(dict(zip("abc", reals, strict=True)) | others)


def student(data):
    base = {"loc": dist.Normal(0.0, 3.0), "scale": dist.HalfNormal(1.0)}
    return pk.Custom(base, lambda loc, scale: dist.StudentT(4.0, loc, scale))


FAMILIES = {
    "known variance": ("a", lambda data: pk.NormalKnownVariance.from_data(data)),
    "normal": ("a", lambda data: pk.Normal.from_data(data)),
    "diagonal": (["a", "b"], lambda data: pk.Normal.from_data(data, missing="integrate")),
    "multivariate": (["a", "b", "c"], lambda data: pk.MultivariateNormal.from_data(data)),
    "poisson": ("count", lambda data: pk.Poisson.from_data(data)),
    "categorical": (["kind"], lambda data: pk.Categorical.from_data(data)),
    "regression": (["a", "b"], lambda data: pk.LinearRegression.from_data(data, response="b")),
    "product": (["a", "count", "kind"], lambda data: pk.Product.from_data(data)),
    "custom": ("a", student),
    "learned": (["a", "b", "count", "kind"], lambda data: choose(data, None, None).model.component),
}
PRIORS = {
    "pitman-yor": lambda: pk.PitmanYor(0.3, 1.0),
    "dirichlet": lambda: pk.DirichletProcess(1.0),
    "stable": lambda: pk.NormalizedStable(0.5),
    "generalized gamma": lambda: pk.NormalizedGeneralizedGamma(0.3, 1.0),
    "log-beta": lambda: pk.LogBeta(1.0, 2.0),
    "any tilt": lambda: pk.StablePK(0.6, lognormal_tilt),
    "finite": lambda: pk.FiniteMixture(),
    "unknown": lambda: pk.PitmanYor(dist.Beta(2.0, 2.0), dist.Gamma(2.0, 1.0)),
}
# Every sampler, prior and family at least once, on short data and on long.
CASES = [
    ("hybrid", "pitman-yor", "normal", 82),
    ("hybrid", "pitman-yor", "multivariate", 100_000),
    ("hybrid", "unknown", "diagonal", 20_000),
    ("hybrid", "any tilt", "regression", 82),
    ("hybrid", "dirichlet", "product", 5_000),
    ("hybrid", "log-beta", "custom", 82),
    ("hybrid_slice", "stable", "known variance", 82),
    ("hybrid_slice", "log-beta", "poisson", 82),
    ("hybrid_mh", "generalized gamma", "normal", 82),
    ("marginal", "generalized gamma", "categorical", 82),
    ("conditional", "pitman-yor", "normal", 82),
    ("collapsed", "finite", "learned", 82),
]


def is_usual(case):
    return case[0] == "hybrid" and case[2] == "normal"


def test_the_cases_leave_nothing_out():
    assert [{case[i] for case in CASES} for i in range(3)] == [{*SAMPLERS}, {*PRIORS}, {*FAMILIES}]


def whole_run(kernel, seed, indices, x, labels, span):
    state = start_chains(kernel, seed, indices, x, labels)
    return run_chunk(kernel, seed, indices, x, state, span, length=Length(2, 2))


def run_arguments(sampler, prior, family, n):
    columns, from_data = FAMILIES[family]
    data = table(n)[columns]
    if family in ("poisson", "categorical"):  # only reals can ask for float32
        data = data.map(lambda value: ord(str(value)[0]) % 3).astype(np.float32)
    problem = as_problem(pk.Mixture(PRIORS[prior](), from_data(data)), data)
    assert problem.x.dtype == np.float32
    indices, labels = (jax.ShapeDtypeStruct(s, np.int32) for s in [(CHAINS,), (CHAINS, n)])
    span = Span(*np.ones(3, np.int32), np.True_)
    kernel = SAMPLERS[sampler](problem.working, 32)
    return kernel, np.zeros(2, np.uint32), indices, problem.data, labels, span


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", thorough_unless(is_usual, CASES), ids=lambda case: ", ".join(map(str, case))
)
def test_a_float32_run_suits_accelerators_even_with_x64_on(case, x64):
    # NumPyro's distributions ignore the data's dtype, so a run switches x64 off for them.
    with jax.enable_x64(not {"custom", "learned"} & {*case}):
        assert faults(whole_run, *run_arguments(*case)) == []


@pytest.mark.slow
def test_a_float32_run_holds_no_float64_whatever_its_moves_draw(x64):
    def careless(key, state, model, x):
        noise = dist.Normal(0, 1).sample(key, state.log_masses.shape)
        return state._replace(log_masses=noise.astype(x.dtype)), {}

    def sampler(model, capacity):
        return pk.kernels.Kernel(model, capacity, (careless,), walker(model, capacity).setup)

    chains = Chains(make_plan(toy_model(ceiling=10), X.astype(np.float32), sampler=sampler))
    chains.sweep(1)
    assert "f32[" in chains._program.as_text() and "f64[" not in chains._program.as_text()


@pytest.mark.slow
@pytest.mark.thorough
def test_arrays_have_the_shapes_of_their_annotations(python):
    found = python("-B", "-c", "from tests.run.shapes import main; main()").printed()
    assert found["faults"] == []
    assert found["planted"] == 1 and found["seen"] > 300
