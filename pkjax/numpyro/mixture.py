"""Any of the library's samplers as a NumPyro kernel."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from pkjax._backend.arrays import cast
from pkjax._checks import as_count, as_key
from pkjax.components.rows import values_of
from pkjax.components.units import Units
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.state import Info, State
from pkjax.model import Mixture
from pkjax.numpyro.alarms import EXHAUSTED, Alarms, overflow_message
from pkjax.numpyro.results import posterior_of
from pkjax.numpyro.starts import as_starting_labels
from pkjax.posterior.draws import NUM_STARTS
from pkjax.posterior.posterior import Posterior
from pkjax.random.basic import split, uniform
from pkjax.run.arguments import Problem, as_factory, as_problem, build_kernel, sampler_name
from pkjax.run.slots import capacity_for_good, like_pitman_yor
from pkjax.run.starts import starting_labels

# `print_summary` lists the keys that a draw shares with the state's `z`. What depends on the slots'
# numbers waits under this key, and so is drawn but not listed.
_BY_SLOT = "_by_slot"

_ROUNDED = (
    "The data lie far from zero. The chains work on centred data, but NumPyro stores locations "
    "in float32, which rounds them visibly. For more digits call numpyro.enable_x64() first."
)
_OVER_WORK_LIMIT = (
    "The conditional sampler needed more atoms than it may stream, which would bias the draws. "
    "Use sampler='hybrid', or raise its work limit."
)


class MixtureState(NamedTuple):
    """One chain. `extra_fields` can name any part, as in "overflow" or "info.acceptance_rate"."""

    z: dict[str, Any]  # in the user's units
    chain: State  # in the working units
    info: Info
    alarms: Alarms
    rng_key: PRNGKeyArray

    @property
    def num_clusters(self) -> Int[Array, ""]:
        return self.info.num_clusters

    @property
    def overflow(self) -> Bool[Array, ""]:
        return self.info.overflow

    @property
    def exhausted(self) -> Bool[Array, ""]:
        return self.info.exhausted


class _Setting(NamedTuple):
    """What all chains share. The units are None for data that are traced, and taken as they are."""

    kernel: Kernel
    data: Any
    units: Units | None

    @property
    def x(self) -> Any:
        return values_of(self.data)


class MixtureKernel(MCMCKernel):
    """A whole sampler for `mixture`, to be run by `numpyro.infer.MCMC` on the data.

    Each draw holds `num_clusters`, `largest_cluster`, `surplus` and the unknown hyperparameters,
    which `print_summary` lists, and also `labels`, `weights` and the component's parameters,
    slot by slot in the data's units. An empty slot has weight zero.

    Args:
        mixture: the model.
        sampler: a name or a factory, as for `pk.sample`.
        capacity: the number of slots; by default more than the prior would fill with so many rows.
            It cannot grow, so a chain that fills its slots after warm-up stops the run.

    Raises:
        ValueError: if `mixture` is no `Mixture`, or for an unknown sampler or a bad capacity.
        RuntimeError: from the run, if a chain fills its slots or meets another fault after warm-up.

    Examples:
        >>> import jax, pkjax as pk
        >>> from numpyro.infer import MCMC
        >>> x = pk.datasets.galaxy()
        >>> mixture = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal.from_data(x))
        >>> kernel = pk.numpyro.MixtureKernel(mixture)
        >>> mcmc = MCMC(kernel, num_warmup=100, num_samples=50, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), x)
        >>> mcmc.get_samples()["labels"].shape
        (50, 82)
    """

    sample_field = "z"
    default_fields = ("z", "overflow")
    model = None  # ArviZ asks for a NumPyro model, and takes None as it does from NUTS

    def __init__(
        self, mixture: Mixture, sampler: Any = "hybrid", capacity: int | None = None
    ) -> None:
        if not isinstance(mixture, Mixture):
            raise ValueError(f"MixtureKernel takes a Mixture, not a {type(mixture).__name__}.")
        self.mixture = mixture
        self._factory = as_factory(sampler)
        self._capacity = None if capacity is None else as_count("capacity", capacity)
        self._needs_host: str | None = None
        self._sampler_name = sampler_name(sampler)

    def __repr__(self) -> str:
        options = f"sampler={self._sampler_name!r}, capacity={self._capacity}"
        return f"MixtureKernel({self.mixture!r}, {options})"

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> MixtureState:
        data = _the_data(model_args, model_kwargs)
        self._needs_host = (
            None if _is_traced(data) else _why_host(as_problem(self.mixture, data), data)
        )
        kernel, _, units = setting = self._setting(data)
        x, limit = setting.x, kernel.model.prior.most_clusters
        if units is not None and _far_from_zero(units, x.dtype):
            warnings.warn(_ROUNDED, stacklevel=2)
        start = partial(_start, setting, num_warmup)
        if init_params is not None:
            own = _given_labels(init_params, len(x), kernel.capacity)
            return _for_each_chain(start, rng_key)(rng_key, own[..., None, :])
        starts = None
        if units is not None:
            starts = starting_labels(
                None, x, np.zeros(2, np.uint32), NUM_STARTS, kernel.capacity, limit
            )
        return _for_each_chain(lambda key: start(key, starts), rng_key)(rng_key)

    def sample(self, state: MixtureState, model_args: Any, model_kwargs: Any) -> MixtureState:
        setting = self._setting(_the_data(model_args, model_kwargs))
        return _for_each_chain(lambda own: _step(setting, own), state.rng_key)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable:
        return lambda z: {name: z[name] for name in z if name != _BY_SLOT} | z[_BY_SLOT]

    def get_diagnostics_str(self, state: MixtureState) -> str:
        return f"{state.num_clusters} clusters in {state.chain.counts.shape[-1]} slots"

    def posterior(self, mcmc: Any, data: Any) -> Posterior:
        """A finished run as a `Posterior`, with all its summaries.

        Args:
            mcmc: the `MCMC` that ran this kernel.
            data: the data that it ran on.

        Returns:
            A `Posterior`, like that of `pk.sample`.

        Raises:
            ValueError: if `mcmc` has not run this kernel, or ran it on another number of rows.
        """
        if getattr(mcmc, "sampler", None) is not self:
            raise ValueError("posterior takes the MCMC that ran this kernel, and then the data.")
        return posterior_of(self.mixture, self._sampler_name, mcmc, data)

    def _setting(self, data: Any) -> _Setting:
        x: Any
        if not _is_traced(data):
            with jax.ensure_compile_time_eval():  # a hyperprior's mean sets the units
                problem = as_problem(self.mixture, data)
            units, model, x = problem.units, problem.working, problem.data
        elif self._needs_host or not isinstance(data, jax.Array):
            reason = self._needs_host or "are not one array"
            raise ValueError(
                f"These data {reason}, so MixtureKernel must prepare them on the host. Leave "
                "jit_model_args=False, and call MCMC.run outside jit and vmap."
            )
        else:
            units, model, x = None, self.mixture, data.astype(jnp.result_type(data, float))
        capacity = self._capacity or self._default_capacity(len(values_of(x)))
        return _Setting(build_kernel(self._factory, model, capacity), x, units)

    def _default_capacity(self, n: int) -> int:
        with jax.ensure_compile_time_eval():  # NumPyro may be tracing
            like = like_pitman_yor(self.mixture.prior)
        is_traced = any(isinstance(number, jax.core.Tracer) for number in like or ())
        least = min(n, (self.mixture.prior.most_clusters or 0) + 1)
        return max(capacity_for_good(None if is_traced else like, n), least)


def _the_data(args: tuple, kwargs: dict[str, Any] | None) -> Any:
    given = [*args, *(kwargs or {}).values()]
    if len(given) != 1:
        raise ValueError("MixtureKernel takes the data and nothing else: mcmc.run(key, x).")
    return given[0]


def _is_traced(data: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data))


def _far_from_zero(units: Units, dtype: np.dtype) -> bool:
    """Whether `dtype` would round the data by over a thousandth of a cluster's scale."""
    return bool(np.any(np.abs(units.shift) * np.finfo(dtype).eps > 1e-3 * units.scale))


def _why_host(problem: Problem, data: Any) -> str | None:
    """Why the data could not be used as they are, should NumPyro trace them later."""
    encoded, units, x = problem.encoded, problem.units, problem.x
    if problem.model.component.has_latent_cells:
        return "have latent cells"
    if not hasattr(data, "dtype") or not np.array_equal(encoded, data):
        return "need encoding"
    extreme = np.any(np.abs(np.log(units.scale)) > np.log(np.finfo(x.dtype).max) / 4)
    unfit = extreme or _far_from_zero(units, x.dtype)
    return f"need centring and scaling to suit {x.dtype}" if unfit else None


def _given_labels(init_params: Any, n: int, capacity: int) -> Int[Array, "*chains rows"]:
    if not isinstance(init_params, dict) or set(init_params) != {"labels"}:
        raise ValueError("init_params must be {'labels': labels}, with a label for each row.")
    return as_starting_labels("labels", init_params["labels"], n, capacity)


def _for_each_chain(function: Callable, rng_key: Any) -> Callable:
    """Vectorized chains come as a batch of keys; all other kinds come one at a time."""
    return function if is_prng_key(rng_key) else jax.vmap(function)


@jax.jit
def _start(setting: _Setting, num_warmup: Any, rng_key: Any, starts: Any) -> MixtureState:
    kernel = setting.kernel
    rng_key, key = jax.random.split(rng_key)
    pick_key, key = split(as_key(key))
    labels = None
    if starts is not None:
        labels = starts[(uniform(pick_key, (), jnp.float32) * len(starts)).astype(jnp.int32)]
    chain = kernel.init(key, setting.data, labels)
    # NumPyro records nothing before the first sweep, and wants only the shapes of the rest.
    _, info, z = jax.eval_shape(_sweep, setting, key, chain)
    info, z = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), (info, z))
    z[_BY_SLOT] |= _user_params(setting, chain)
    alarms = Alarms.after(num_warmup)
    return MixtureState(z, chain, info._replace(num_clusters=chain.num_clusters), alarms, rng_key)


def _step(setting: _Setting, state: MixtureState) -> MixtureState:
    rng_key, key = jax.random.split(state.rng_key)
    chain = state.chain
    if setting.units is None:  # the start may have been made in other units
        chain = chain._replace(params={name: state.z[_BY_SLOT][name] for name in chain.params})
    chain, info, z = _sweep(setting, as_key(key), chain)
    prior = setting.kernel.model.prior.bind(chain.hyperparameters)
    full = overflow_message("MixtureKernel", len(chain.counts), prior, len(chain.labels))
    faults = [(info.overflow, full), (info.exhausted, EXHAUSTED)]
    if info.over_work_limit is not None:
        faults.append((info.over_work_limit, _OVER_WORK_LIMIT))
    return MixtureState(z, chain, info, state.alarms.after_sweep(faults), rng_key)


def _sweep(setting: _Setting, key: PRNGKeyArray, chain: State) -> tuple[State, Info, dict]:
    step_key, weight_key = split(key)
    chain, info = setting.kernel.step(step_key, chain, setting.data)
    weights, surplus, exhausted = setting.kernel.weights(weight_key, chain)
    listed = {
        "num_clusters": chain.num_clusters,
        "largest_cluster": chain.counts.max(),
        "surplus": surplus,
        **chain.hyperparameters,
    }
    by_slot = {"labels": chain.labels, "weights": weights}
    params = _user_params(setting, chain)
    for name in params.keys() & {*listed, *by_slot}:
        raise ValueError(f"A draw has a {name!r} already. Rename the component's parameter.")
    z = listed | {_BY_SLOT: by_slot | params}
    return chain, info._replace(exhausted=info.exhausted | exhausted), z


def _user_params(setting: _Setting, chain: State) -> dict[str, Array]:
    """The parameters as `pk.sample` gives them. The host's methods serve for traced arrays too."""
    component = setting.kernel.model.component
    params: Any = chain.params
    with jax.default_matmul_precision("highest"):
        if setting.units is not None:
            params = component.convert(params, setting.units.inverse())
        params = component.present(params)
    return cast(params, setting.x.dtype)
