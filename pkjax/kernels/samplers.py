"""The samplers, each a short list of moves."""

from pkjax.kernels.hyperparameters import update_hyperparameters
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.marginal import seat_marginal
from pkjax.kernels.moves import draw_masses, move_masses, move_params, update_latent, update_params
from pkjax.kernels.seating import seat
from pkjax.kernels.slices import WORK_LIMIT, SeatBySlices
from pkjax.kernels.split_merge import SplitMerge
from pkjax.kernels.state import Move
from pkjax.kernels.surplus import (
    SliceTotals,
    SurplusMH,
    expose_surplus,
    hide_surplus,
    seat_from_surplus,
    share_masses,
    tiltable_measure,
)
from pkjax.model import Mixture

DEFAULT_CAPACITY = 32

# These integrate the masses out, so a move that renews the masses must follow.
_UPDATE_PRIOR = (update_hyperparameters, update_latent)


def hybrid(
    model: Mixture, capacity: int = DEFAULT_CAPACITY, *, split_merge: int | None = None
) -> Kernel:
    """The fastest exact route: explicit masses, with the surplus integrated out of the sweep.

    `split_merge` is the number of split-merge proposals in a sweep. By default it follows the
    data's shape, and is zero where they would not pay.

    >>> import jax, pkjax as pk
    >>> x = pk.datasets.galaxy()
    >>> kernel = pk.kernels.hybrid(pk.Mixture(pk.PitmanYor(0.3, 1), pk.Normal.from_data(x)))
    >>> state = jax.jit(kernel.init)(jax.random.key(0), x)
    >>> state, info = jax.jit(kernel.step)(jax.random.key(1), state, x)
    >>> state.labels.shape, bool(info.overflow)
    ((82,), False)
    """
    moves = (*_UPDATE_PRIOR, move_masses, move_params, SplitMerge(split_merge), seat)
    return Kernel(model, capacity, moves)


def hybrid_slice(model: Mixture, capacity: int = DEFAULT_CAPACITY) -> Kernel:
    """The paper's Algorithm 1: the masses and the surplus explicit, and slice sampled."""
    return _with_surplus(model, capacity, SliceTotals(with_surplus=True))


def hybrid_mh(
    model: Mixture, capacity: int = DEFAULT_CAPACITY, *, tilt: float | None = None
) -> Kernel:
    """The paper's Algorithm 4: the surplus moved by Metropolis-Hastings from a tilted stable.

    `tilt` is the paper's fixed λ. By default each sweep chooses one from the occupied mass.
    """
    tiltable_measure(model.prior)
    return _with_surplus(model, capacity, SliceTotals(with_surplus=False), SurplusMH(tilt))


def marginal(model: Mixture, capacity: int = DEFAULT_CAPACITY) -> Kernel:
    """Gibbs sampling with the masses integrated out. They are drawn last, for the record."""
    return Kernel(model, capacity, (*_UPDATE_PRIOR, update_params, seat_marginal, draw_masses))


def conditional(
    model: Mixture, capacity: int = DEFAULT_CAPACITY, *, work_limit: int = WORK_LIMIT
) -> Kernel:
    """A slice sampler on the whole measure, which streams at most `work_limit` atoms a sweep."""
    moves = (*_UPDATE_PRIOR, draw_masses, update_params, SeatBySlices(work_limit))
    return Kernel(_with_measure(model), capacity, moves)


SAMPLERS = {
    sampler.__name__: sampler
    for sampler in (hybrid, hybrid_slice, hybrid_mh, marginal, conditional)
}


def _with_surplus(model: Mixture, capacity: int, *move_totals: Move) -> Kernel:
    setup = (draw_masses, expose_surplus)
    learn = (hide_surplus, *_UPDATE_PRIOR, *setup) if model.prior.hyperpriors else ()
    moves = (*learn, share_masses, *move_totals, update_params, seat_from_surplus)
    return Kernel(_with_measure(model), capacity, moves, setup)


def _with_measure(model: Mixture) -> Mixture:
    prior = model.prior.simplified()
    prior.measure()  # a prior that has none says so now, before anything compiles
    return Mixture(prior, model.component)
