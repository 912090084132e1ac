"""The samplers, each a short list of moves."""

from pkjax.kernels.assignment.collapsed import as_conjugate, assign_collapsed
from pkjax.kernels.assignment.hybrid import assign
from pkjax.kernels.assignment.marginal import assign_marginal
from pkjax.kernels.cells import AssignWithCells, update_cells
from pkjax.kernels.designed_split_merge import SplitMergeByDesign
from pkjax.kernels.grouped.allocation import AllocateInGroups
from pkjax.kernels.grouped.assignment import AssignGroups, assign_groups_collapsed
from pkjax.kernels.grouped.shared import start_shared
from pkjax.kernels.hyperparameters import update_base, update_hyperparameters
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.moves import (
    draw_masses,
    move_masses,
    move_params,
    refill_empty_slots,
    update_latent,
    update_params,
)
from pkjax.kernels.slices import WORK_LIMIT, AssignBySlices
from pkjax.kernels.split_merge.reversible_jump import SplitMerge
from pkjax.kernels.split_merge.sequential import Allocate
from pkjax.kernels.state import Move
from pkjax.kernels.surplus import (
    SliceTotals,
    SurplusMH,
    assign_from_surplus,
    expose_surplus,
    hide_surplus,
    share_masses,
    tiltable_measure,
)
from pkjax.kernels.weighted.binned import update_binned
from pkjax.kernels.weighted.exchange import exchange_copies
from pkjax.kernels.weighted.tallies import pick_copies, start_tallies
from pkjax.model import Mixture
from pkjax.priors.hierarchical import Hierarchical

DEFAULT_CAPACITY = 32

Moves = tuple[Move, ...]

# These integrate the masses out, so a move that renews the masses must follow.
_UPDATE_PRIOR = (update_hyperparameters, update_latent)


def hybrid(
    model: Mixture, capacity: int = DEFAULT_CAPACITY, *, split_merge: int | None = None
) -> Kernel:
    """The fastest exact route: explicit masses, with the surplus integrated out of the sweep.

    Args:
        model: the mixture to sample.
        capacity: the number of slots, which must exceed the number of clusters in every sweep.
        split_merge: the number of split-merge proposals in a sweep. By default it follows the
            data's shape, and is zero where they would not pay.

    Returns:
        The kernel, whose `init` and `step` sample one chain.

    Raises:
        ValueError: for a bad argument.

    Examples:
        >>> import jax, pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> kernel = pk.kernels.hybrid(pk.Mixture(pk.PitmanYor(0.3, 1), pk.Normal.from_data(x)))
        >>> state = jax.jit(kernel.init)(jax.random.key(0), x)
        >>> state, info = jax.jit(kernel.step)(jax.random.key(1), state, x)
        >>> state.labels.shape, bool(info.overflow)
        ((82,), False)
    """
    params = _renew_params(model, move_params)
    if _is_grouped(model):
        return _kernel(model, capacity, (*params, AssignGroups(), SplitMergeByDesign(split_merge)))
    moves: Moves = (*_UPDATE_PRIOR, move_masses, *params, SplitMerge(split_merge), assign)
    return _kernel(model, capacity, moves)


def collapsed(model: Mixture, capacity: int = DEFAULT_CAPACITY, *, split_merge: int = 2) -> Kernel:
    """Gibbs sampling with the masses and the parameters integrated out, for conjugate families.

    It takes one step a row, and mixes best where clusters have few rows for their parameters.

    Args:
        model: the mixture to sample.
        capacity: the number of slots, which must exceed the number of clusters in every sweep.
        split_merge: the number of sequentially allocated splits or merges that a sweep proposes.

    Returns:
        The kernel, whose `init` and `step` sample one chain.

    Raises:
        ValueError: if the family is not conjugate, or for a bad argument.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.FiniteMixture(), pk.Normal.from_data(x, learn=True))
        >>> post = pk.sample(model, x, sampler="collapsed", num_chains=4, progress=False)
        >>> sorted(post.hyperparameters)
        ['kappa', 'rate']
    """
    as_conjugate(model.component)
    if _is_grouped(model):
        moves: Moves = (
            assign_groups_collapsed,
            AllocateInGroups(split_merge),
            *_renew_params(model),
        )
        return _kernel(model, capacity, moves)
    labels = (assign_collapsed, Allocate(split_merge))
    return _kernel(model, capacity, (*_UPDATE_PRIOR, *labels, *_renew_params(model), draw_masses))


def hybrid_allocating(model: Mixture, capacity: int, *, split_merge: int = 4) -> Kernel:
    """The hybrid sampler's assignment with the collapsed sampler's splits, for long tables."""
    if _is_grouped(model):
        moves: Moves = (AssignGroups(), AllocateInGroups(split_merge), *_renew_params(model))
        return _kernel(model, capacity, moves, setup=(update_params,))
    renew = (*_renew_params(model), draw_masses)
    return _kernel(model, capacity, (*_UPDATE_PRIOR, Allocate(split_merge), *renew, assign))


def hybrid_slice(model: Mixture, capacity: int = DEFAULT_CAPACITY) -> Kernel:
    """The paper's Algorithm 1: the masses and the surplus explicit, and slice sampled.

    Args:
        model: the mixture to sample.
        capacity: the number of slots, which must exceed the number of clusters in every sweep.

    Returns:
        The kernel, whose `init` and `step` sample one chain.

    Raises:
        ValueError: if the prior has no Lévy measure, or for a bad capacity.
    """
    return _with_surplus(model, capacity, SliceTotals(with_surplus=True))


def hybrid_mh(
    model: Mixture, capacity: int = DEFAULT_CAPACITY, *, tilt: float | None = None
) -> Kernel:
    """The paper's Algorithm 4: the surplus moved by Metropolis-Hastings from a tilted stable.

    Args:
        model: the mixture to sample.
        capacity: the number of slots, which must exceed the number of clusters in every sweep.
        tilt: the paper's fixed λ. By default each sweep chooses one from the occupied mass.

    Returns:
        The kernel, whose `init` and `step` sample one chain.

    Raises:
        ValueError: if the prior cannot be tilted so, as `LogBeta` cannot, or for a bad argument.
    """
    tiltable_measure(model.prior)
    return _with_surplus(model, capacity, SliceTotals(with_surplus=False), SurplusMH(tilt))


def marginal(model: Mixture, capacity: int = DEFAULT_CAPACITY) -> Kernel:
    """Gibbs sampling with the masses integrated out. They are drawn last, for the record.

    Args:
        model: the mixture to sample.
        capacity: the number of slots, which must exceed the number of clusters in every sweep.

    Returns:
        The kernel, whose `init` and `step` sample one chain.

    Raises:
        ValueError: for a bad capacity.
    """
    if _is_grouped(model):
        return _kernel(model, capacity, (*_renew_params(model), AssignGroups(in_blocks=False)))
    return _kernel(
        model, capacity, (*_UPDATE_PRIOR, *_renew_params(model), assign_marginal, draw_masses)
    )


def conditional(
    model: Mixture, capacity: int = DEFAULT_CAPACITY, *, work_limit: int = WORK_LIMIT
) -> Kernel:
    """A slice sampler on the whole measure, which streams at most `work_limit` atoms a sweep.

    Args:
        model: the mixture to sample.
        capacity: the number of slots, which must exceed the number of clusters in every sweep.
        work_limit: the most atoms in a sweep. One that needs more sets `info.over_work_limit`.

    Returns:
        The kernel, whose `init` and `step` sample one chain.

    Raises:
        ValueError: if the prior has no Lévy measure, or for a bad argument.
    """
    moves: Moves = (*_UPDATE_PRIOR, draw_masses, *_renew_params(model), AssignBySlices(work_limit))
    return _kernel(_with_measure(model), capacity, moves, assignment=(refill_empty_slots, assign))


def tallied(model: Mixture, capacity: int, *, split_merge: int = 2) -> Kernel:
    """The hybrid sampler for weighted rows, which counts each row's copies in each slot."""
    params = (update_base,) * bool(model.component.hyperpriors) + (update_binned,)
    jump = SplitMergeByDesign(split_merge * model.component.is_conjugate)
    if _is_grouped(model):
        moves: Moves = (*params, exchange_copies, jump, pick_copies)
    else:
        moves = (*_UPDATE_PRIOR, draw_masses, *params, jump, exchange_copies, pick_copies)
    setup = (start_tallies, *(start_shared,) * _is_grouped(model), update_params)
    return Kernel(model, capacity, moves, setup)


SAMPLERS = {
    sampler.__name__: sampler
    for sampler in (hybrid, hybrid_slice, hybrid_mh, marginal, conditional, collapsed)
}


def _is_grouped(model: Mixture) -> bool:
    return isinstance(model.prior, Hierarchical)


def _renew_params(model: Mixture, if_base_is_known: Move = update_params) -> tuple[Move, ...]:
    return (update_base, update_params) if model.component.hyperpriors else (if_base_is_known,)


def _kernel(
    model: Mixture,
    capacity: int,
    moves: Moves,
    setup: Moves = (),
    assignment: Moves = (assign,),
) -> Kernel:
    """Latent cells move last. The `assignment` ends with a move that suits the state by then."""
    component, is_grouped = model.component, _is_grouped(model)
    if is_grouped:
        assignment = (AssignGroups(),)
    *before, last = assignment
    moves += (update_cells,) * component.has_latent_cells
    if component.has_wide_cells:
        moves = (*moves, *before, AssignWithCells(last))
    return Kernel(model, capacity, moves, (start_shared,) * is_grouped + setup)


def _with_surplus(model: Mixture, capacity: int, *move_totals: Move) -> Kernel:
    setup = (draw_masses, expose_surplus)
    learn = (hide_surplus, *_UPDATE_PRIOR, *setup) if model.prior.hyperpriors else ()
    moves = (*learn, share_masses, *move_totals, *_renew_params(model), assign_from_surplus)
    return _kernel(_with_measure(model), capacity, moves, setup, (assign_from_surplus,))


def _with_measure(model: Mixture) -> Mixture:
    prior = model.prior.simplified()
    prior.measure()  # a prior that has none says so now, before anything compiles
    return Mixture(prior, model.component)
