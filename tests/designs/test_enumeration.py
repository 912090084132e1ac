"""Groups, known labels and weights, alone and together, against enumeration."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import pkjax as pk
from pkjax.kernels import moves, samplers
from pkjax.kernels.assignment import hybrid as assignment
from pkjax.kernels.designed_split_merge import SplitMergeByDesign
from pkjax.kernels.effects import effects
from pkjax.kernels.grouped.allocation import AllocateInGroups
from pkjax.kernels.grouped.assignment import AssignGroups
from pkjax.kernels.grouped.shared import renew_shared, start_shared
from pkjax.kernels.split_merge.reversible_jump import SplitMerge
from pkjax.kernels.split_merge.sequential import Allocate
from pkjax.priors import weights as weight_laws
from tests.designs.cases import ANY_DESIGN, BASE, SAID, assert_posterior, enumerated, rows_with
from tests.exactness import assert_mean, lognormal_tilt, run
from tests.reference import exact, latent

pytestmark = pytest.mark.slow

ALL = ANY_DESIGN
PRIORS = {
    "pitman-yor": (pk.PitmanYor(0.3, 1.0), exact.pitman_yor(0.3, 1.0)),
    "dirichlet": (pk.DirichletProcess(1.5), exact.pitman_yor(0.0, 1.5)),
    "finite": (pk.FiniteMixture(2.0, 0.3), exact.finite_mixture(2.0, 0.3)),
    "fixed": (pk.FiniteMixture(0.8, components=4), exact.finite_mixture(0.8, components=4)),
    "gamma": (pk.NormalizedGeneralizedGamma(0.4, 2.0), exact.generalized_gamma(0.4, 2.0)),
    "log-beta": (pk.LogBeta(1.0, 2.0), exact.log_beta(1.0, 2.0)),
    "stable": (pk.StablePK(0.5, lognormal_tilt), exact.stable(0.5, lognormal_tilt)),
}


@effects(renews=("masses",), heeds=ANY_DESIGN)
def renew_only(key, state, model, x):
    return renew_shared(key, state, model)[0], {}


def kernel_of(ungrouped, grouped):
    def factory(model, capacity):
        if isinstance(model.prior, pk.Hierarchical):
            return pk.kernels.Kernel(model, capacity, grouped, (start_shared,))
        return pk.kernels.Kernel(model, capacity, (moves.update_latent, *ungrouped))

    return factory


RENEW = (moves.draw_masses, moves.update_params)
SAMPLERS = {
    "sequential": "hybrid",
    "blocked": kernel_of(
        (*RENEW, assignment.assign), (moves.update_params, AssignGroups(in_blocks=True))
    ),
    # With no assignment beside them, which would hide a small bias.
    "jumps": kernel_of(
        (*RENEW, SplitMerge(3)), (renew_only, moves.update_params, SplitMergeByDesign(3))
    ),
    "allocation": kernel_of(
        (Allocate(3), *RENEW), (renew_only, AllocateInGroups(3), moves.update_params)
    ),
    "collapsed": "collapsed",
    "marginal": "marginal",
    "slice": "hybrid_slice",
    "exchange": partial(samplers.tallied, split_merge=0),
    "tallied": partial(samplers.tallied, split_merge=6),
}


def check(sampler, names, prior="pitman-yor", **options):
    x, said = rows_with(names)
    prior, law = PRIORS[prior]
    model = pk.Mixture(
        pk.Hierarchical(prior, 0.7) if "groups" in names else prior, pk.Normal(*BASE)
    )
    usual = {"num_chains": 32, "num_samples": 2000, "capacity": 8}
    post = run(model, x, sampler=SAMPLERS[sampler], **said, **usual | options)
    assert_posterior(post, enumerated(law, exact.normal(*BASE), x, **said), worst_error=0.012)


def case(sampler, names, prior="pitman-yor", usual=False):
    marks = () if usual else pytest.mark.thorough
    return pytest.param(
        sampler, names, prior, marks=marks, id=f"{sampler}-{'+'.join(names)}-{prior}"
    )


CASES = [
    # test_answers.py has the sequential sweep with all three.
    case("blocked", ALL, usual=True),
    case("jumps", ALL),
    case("allocation", ALL, "finite"),
    case("tallied", ALL, usual=True),
    *(case(sampler, (name,)) for sampler in ("sequential", "blocked") for name in ALL),
    *(case(sampler, ("known",)) for sampler in ("jumps", "allocation", "collapsed", "slice")),
    case("marginal", ("known", "weights")),
    case("collapsed", ALL, "finite"),
    case("exchange", ALL, "finite"),
    case("exchange", ("weights",)),
    case("tallied", ("weights",), "stable"),
    case("tallied", ("known", "weights"), "fixed"),
    *(case("sequential", ("groups",), prior) for prior in PRIORS if prior != "pitman-yor"),
    *(case("jumps", ("groups",), prior) for prior in ("finite", "fixed", "gamma", "log-beta")),
    case("allocation", ("groups",), "fixed"),
    case("blocked", ("groups",), "fixed"),
]


@pytest.mark.parametrize(("sampler", "names", "prior"), CASES)
@pytest.mark.vital
def test_against_enumeration(sampler, names, prior, monkeypatch):
    if sampler == "blocked":  # with several blocks, of which the last overlaps
        monkeypatch.setattr(assignment, "CPU_SCAN_CELLS", 0)
        monkeypatch.setattr(assignment, "CPU_BLOCK", 3)
        monkeypatch.setattr("pkjax.kernels.grouped.assignment.CPU_BLOCK", 3)
    check(sampler, names, prior)


@pytest.mark.thorough
@pytest.mark.vital
def test_a_split_that_forgets_the_surplus_is_caught(monkeypatch):
    right = weight_laws.PitmanYorWeights._log_split

    def wrong(self, clusters, log_parts, log_whole, surplus):
        forgotten = surplus._replace(log_weight=0 * log_whole)
        return right(self, clusters, log_parts, log_whole, forgotten)

    monkeypatch.setattr(weight_laws.PitmanYorWeights, "_log_split", wrong)
    with pytest.raises(AssertionError, match="biased"):
        check("allocation", ("groups",), capacity=9)


@pytest.mark.thorough
def test_unknown_concentration_and_theta():
    x, said = rows_with(("groups",))
    x, groups = x[:6], said["groups"][:6]
    prior = pk.Hierarchical(pk.DirichletProcess(dist.Gamma(3, 2)), dist.LogNormal(0.0, 1.0))
    post = run(pk.Mixture(prior, pk.Normal(*BASE)), x, groups=groups, num_chains=32, capacity=8)
    # Gauss rules for the two laws.
    z, of_z = special.roots_hermitenorm(8)
    t, of_t = special.roots_genlaguerre(6, 2)
    grid = [(np.exp(a), b / 2) for a in z for b in t]
    each = [
        enumerated(
            exact.pitman_yor(0.0, theta), exact.normal(*BASE), x, groups, concentration=alpha
        )
        for alpha, theta in grid
    ]
    log_joint = np.array([own.log_joint for own in each]) + np.log(np.outer(of_z, of_t)).reshape(
        -1, 1
    )
    assert_posterior(post, each[0]._replace(log_joint=special.logsumexp(log_joint, 0)))
    means = (
        special.softmax(log_joint).sum(1)
        @ np.c_[np.log(np.array(grid)[:, 0]), np.array(grid)[:, 1]]
    )
    drawn = np.log(post.hyperparameters["concentration"]), post.hyperparameters["theta"]
    assert_mean(np.stack(drawn, -1), means, truth_error=2e-3, worst_error=0.02)


@pytest.mark.thorough
def test_tallied_rounded_cells_under_an_unknown_base():
    x, weights, law = np.array([0.0, 1, 2, 4]), [2, 2, 1, 1], exact.pitman_yor(0.3, 1.0)
    family = pk.Normal(1.0, 0.4, 2.0, dist.Uniform(0.1, 2.0), resolution=1.0)
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), family)
    options = {"num_chains": 32, "num_samples": 1500, "capacity": 8}
    post = run(model, x, weights=weights, sampler=samplers.tallied, **options)
    nodes, of_nodes = special.roots_legendre(8)
    rates, bounds = 1.05 + 0.95 * nodes, x[:, None] + [-0.5, 0.5]
    each = [
        enumerated(law, latent.normal_cells(1.0, 0.4, 2.0, rate, bounds), range(4), weights=weights)
        for rate in rates
    ]
    log_joint = np.array([own.log_joint for own in each]) + np.log(of_nodes)[:, None]
    assert_posterior(post, each[0]._replace(log_joint=special.logsumexp(log_joint, 0)))
    mean = special.softmax(log_joint).sum(1) @ rates
    assert_mean(post.hyperparameters["rate"], mean, truth_error=1e-3, worst_error=0.02)


@pytest.mark.thorough
def test_missing_cells_move_with_their_rows_by_their_group():
    first, second = np.array([-1.0, np.nan, 0.2, np.nan, 1.4]), np.array([1.0, 1.2, 2, 3, 2.6])
    base = ([0.0, 2.0], 0.5, 5.0, np.array([[2.0, 1.6], [1.6, 2.5]]))
    prior, law = PRIORS["pitman-yor"]
    model = pk.Mixture(
        pk.Hierarchical(prior, 0.7), pk.MultivariateNormal(*base, missing="integrate")
    )
    said = {"groups": SAID["groups"], "known": [None, "p", None, "p", None]}
    post = run(model, np.c_[first, second], sampler="collapsed", num_chains=32, capacity=8, **said)
    evidence = latent.bivariate_cells(*base, first, np.c_[second, second])
    assert_posterior(post, enumerated(law, evidence, range(5), **said))
