"""The block of NumPyro's `Gibbs` that updates a Partition's labels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel

from pkjax._checks import as_key
from pkjax.components.groups import count_labels
from pkjax.numpyro.alarms import EXHAUSTED, Alarms, Flag, overflow_message
from pkjax.numpyro.checking import find_layout
from pkjax.numpyro.layout import Layout, log_likelihoods
from pkjax.numpyro.log_terms import Call, Values
from pkjax.numpyro.reassignment import reassign
from pkjax.numpyro.slots import move_slot_sites
from pkjax.numpyro.starts import as_starting_labels
from pkjax.priors.base import count_clusters
from pkjax.random.basic import split

# A step of NUTS over every slot costs far more than a sweep, so each table is used several times.
_SWEEPS_BESIDE_NUTS = 8

_DEPENDENT = (
    "The model's rows are not independent given the labels, as PartitionGibbs needs them to be. "
    "Let each observation use only its own row's label. After a change of data, start a new run."
)


class BlockState(NamedTuple):
    """One chain of the block. Any field can be collected, as in "block_states.0.overflow"."""

    z: Values
    num_clusters: Int[Array, ""]
    overflow: Flag  # in the last step
    exhausted: Flag
    layout: Layout
    alarms: Alarms
    rng_key: PRNGKeyArray


class PartitionGibbs(MCMCKernel):
    """A block of `numpyro.infer.Gibbs` that updates the labels of a `Partition` site.

    Each step runs the model once for each slot, to read every row's likelihood there. The rows
    must be independent given the labels, and a model whose rows are not is refused. Each row's
    enumerated sites are summed out. A chain that fills its slots after warm-up stops the run
    with a `RuntimeError`.

    A block can change only the sites that it is given. Given the labels alone, it leaves every
    slot's parameters to the other blocks, and NUTS moves the empty ones under their prior. Given
    the per-slot sites too, it redraws the empty slots from their prior in every sweep and slice
    samples the rest, which is usually much faster.

    Args:
        model: the NumPyro model, with a `Partition` site.

    Raises:
        ValueError: if `model` is not callable; or, when the run starts, if it breaks these rules.

    Examples:
        >>> import jax, numpy as np, numpyro, numpyro.distributions as dist, pkjax as pk
        >>> from numpyro.infer import MCMC, NUTS, Gibbs
        >>> def model(y):
        ...     sigma = numpyro.sample("sigma", dist.Beta(2, 2))
        ...     partition = pk.numpyro.Partition(pk.PitmanYor(sigma, 1.0), len(y), capacity=4)
        ...     labels = numpyro.sample("labels", partition)
        ...     with numpyro.plate("slots", 4):
        ...         loc = numpyro.sample("loc", dist.Normal(0, 3))
        ...     numpyro.sample("y", dist.Normal(loc[labels], 1), obs=y)
        >>> block = pk.numpyro.PartitionGibbs(model)
        >>> kernel = Gibbs([(block, ["labels", "loc"]), (NUTS(model), None)])
        >>> mcmc = MCMC(kernel, num_warmup=50, num_samples=20, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), np.array([-2.0, -1.8, 3.0, 3.1]))
        >>> mcmc.get_samples()["labels"].shape
        (20, 4)
    """

    sample_field = "z"

    def __init__(self, model: Callable) -> None:
        if not callable(model):
            raise ValueError(f"PartitionGibbs takes a NumPyro model, not a {type(model).__name__}.")
        self.model = model

    def __repr__(self) -> str:
        return f"PartitionGibbs({getattr(self.model, '__name__', self.model)})"

    def wrap_model(self, wrapper: Callable) -> "PartitionGibbs":
        return type(self)(wrapper(self.model))

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """What `Gibbs` calls once other blocks have moved. Nothing here depends on them.

        Args:
            state: the block's state.
            model_args: the model's positional arguments.
            model_kwargs: its keyword arguments.

        Returns:
            The state, unchanged.
        """
        return state

    def get_diagnostics_str(self, state: BlockState) -> str:
        return f"{state.num_clusters} clusters in {state.layout.capacity} slots"

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> BlockState:
        kwargs = dict(model_kwargs or {})
        others = kwargs.pop(GIBBS_SITES_KWARG, None)
        if others is None or not init_params:
            raise ValueError(
                "PartitionGibbs runs as a block of numpyro.infer.Gibbs, as in "
                "Gibbs([(PartitionGibbs(model), ['labels']), (NUTS(model), None)])."
            )
        z = {name: jnp.asarray(value) for name, value in init_params.items()}
        layout = find_layout(Call(self.model, model_args, kwargs), others | z, list(z))
        name = layout.labels
        z[name] = as_starting_labels(name, z[name], layout.size, layout.capacity)
        no = jnp.array(False)
        alarms = Alarms.after(num_warmup)
        return BlockState(z, _num_clusters(z, layout), no, no, layout, alarms, rng_key)

    def sample(self, state: BlockState, model_args: Any, model_kwargs: Any) -> BlockState:
        call, layout, z = Call(self.model, model_args, model_kwargs), state.layout, state.z
        rng_key, key = jax.random.split(state.rng_key)
        slot_key, assign_key = split(as_key(key))
        stuck = jnp.array(False)
        if layout.slot_axes:
            z, stuck = move_slot_sites(slot_key, call, layout, z)
        table, dependent = log_likelihoods(call, layout, z)
        prior = call.sites(z)[layout.labels]["fn"].prior
        sweeps = 1 if layout.slot_axes else _SWEEPS_BESIDE_NUTS
        labels, overflow, exhausted = reassign(assign_key, prior, table, z[layout.labels], sweeps)
        z = z | {layout.labels: labels}
        exhausted |= stuck
        owner = "Partition, and the size of its slots' plate,"
        full = overflow_message(owner, layout.capacity, prior, layout.size)
        faults = [(overflow, full), (exhausted, EXHAUSTED), (dependent, _DEPENDENT)]
        return state._replace(
            z=z,
            num_clusters=_num_clusters(z, layout),
            overflow=overflow,
            exhausted=exhausted,
            alarms=state.alarms.after_sweep(faults),
            rng_key=rng_key,
        )


def _num_clusters(z: Values, layout: Layout) -> Int[Array, ""]:
    return count_clusters(count_labels(z[layout.labels], layout.capacity))
