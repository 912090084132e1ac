"""A user's model, data and sampler, checked and put in the form that chains work with."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from pkjax._backend.arrays import cast
from pkjax._checks import as_key, words_of
from pkjax._hyperpriors import Rescaled
from pkjax.components.rows import Data, Design, Designed, parts_of, values_of
from pkjax.components.units import Units
from pkjax.data.annotation import Annotation
from pkjax.data.frames import is_foreign
from pkjax.data.table import Table, as_table
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.samplers import SAMPLERS
from pkjax.model import Mixture
from pkjax.posterior.annotated import AnnotatedPosterior
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.posterior import Posterior
from pkjax.posterior.storage.source import Source
from pkjax.run.designs import as_given, check_prior, lay_out

Factory = Callable[[Mixture, int], Kernel]


class Problem(NamedTuple):
    """A model and its data, in the user's units and in the working units and dtype."""

    model: Mixture
    encoded: np.ndarray
    units: Units
    working: Mixture
    data: np.ndarray | Data | Designed
    source: Source | None = None
    annotation: Annotation | None = None
    rows: Any = None  # with an annotation, which given row each of the chains' rows is

    @property
    def x(self) -> np.ndarray:
        """The working rows, with first values for any latent cells."""
        return values_of(self.data)

    def posterior(
        self, traces: Traces, draws: Draws, run: RunInfo, sizes: np.ndarray | None = None
    ) -> Posterior:
        """`sizes` are those that the chains of tallied rows record."""
        fixed = self.model, self.encoded, self.units, traces
        if self.annotation is None:
            return Posterior(*fixed, draws, run, self.source)
        annotation, draws = as_given(self.annotation, self.rows, self.design, draws, sizes)
        return AnnotatedPosterior(*fixed, draws, run, self.source, annotation).with_idle_rows()

    @property
    def design(self) -> Design:
        return parts_of(self.data).design

    def precision(self) -> Any:
        """The context to trace in. With x64 on, NumPyro would put float64 in a float32 run."""
        return jax.enable_x64(self.x.dtype == np.float64)


def check_model(model: Any) -> None:
    if not isinstance(model, Mixture):
        raise ValueError(
            "model must be a Mixture, as in Mixture(PitmanYor(0.3, 1.0), Normal.from_data(x)), "
            f"but is a {type(model).__name__}."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model)):
        raise ValueError("A run cannot be traced. Under jit, vmap or grad, use pk.kernels.")


def as_problem(
    model: Mixture, data: Any, annotation: Annotation | None = None, is_tallied: bool = False
) -> Problem:
    """Check the data, and centre and scale them in float64 before they are rounded.

    Weighted rows are repeated, unless the sampler tallies them.
    """
    check_model(model)
    check_prior(model, annotation)
    model = Mixture(model.prior, model.component.name_columns(data))
    encoded = fitted = model.component.encode(data)
    units, order, design = model.component.units(encoded), None, Design()
    if annotation is not None:
        order, design = lay_out(annotation, len(encoded), model.prior.most_clusters, is_tallied)
    if annotation is not None and annotation.weights is not None:
        fitted = encoded[order]
        units = model.component.units(fitted)
    dtype = working_dtype(data)
    with np.errstate(over="ignore"):
        rows = jax.tree.map(lambda a: units.apply(a).astype(dtype), model.component.as_data(fitted))
    lost = np.isinf(values_of(rows))
    if lost.any():
        row = np.argwhere(lost)[0, 0]
        row = row if order is None else order[row]
        raise ValueError(
            f"Row {row} lies too far from the others for {dtype}. "
            "Check it, or pass float64 data after jax.config.update('jax_enable_x64', True)."
        )
    working = Mixture(model.prior, model.component.in_units(units))
    _check_unknowns(working, dtype)
    source = Source.of(data, model.component, encoded, annotation.places if annotation else ())
    rows = Designed(rows, design) if design.given else rows
    return Problem(model, encoded, units, cast(working, dtype), rows, source, annotation, order)


def _check_unknowns(working: Mixture, dtype: np.dtype) -> None:
    """Unknown numbers of the base are drawn in the user's units, which `dtype` must resolve."""
    limits = np.finfo(dtype)
    for field in jax.tree.leaves(working, is_leaf=lambda node: isinstance(node, Rescaled)):
        if isinstance(field, Rescaled) and (
            np.any(np.abs(np.log(field.scale)) > 0.75 * np.log(limits.max))
            or np.any(np.abs(field.shift) * limits.eps > 1e-2 * field.scale)
        ):
            raise ValueError(
                f"In these units {dtype} cannot hold the base's unknown numbers. Centre and scale "
                "the data, or pass float64 data after jax.config.update('jax_enable_x64', True)."
            )


def working_dtype(data: Any) -> np.dtype:
    """Float32, unless x64 is on and the data's reals are not all float32 or narrower."""
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    if widest == np.float32:
        return widest
    parts = data.values() if isinstance(data, Mapping) else data if type(data) is tuple else [data]
    dtypes = [dtype for part in parts for dtype in _dtypes(part)]
    sizes = [dtype.itemsize for dtype in dtypes if getattr(dtype, "kind", None) == "f"]
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else widest


def _dtypes(data: Any) -> list[Any]:
    if is_foreign(data) or isinstance(data, Table):
        return [cells.dtype for cells in as_table(data).cells]
    if hasattr(data, "columns"):
        return list(data.dtypes)
    return [getattr(data, "dtype", np.dtype(np.float64))]


def as_factory(sampler: Any) -> Factory:
    """What builds the kernel for each capacity."""
    if isinstance(sampler, str) and sampler in SAMPLERS:
        return SAMPLERS[sampler]
    if callable(sampler):
        return sampler
    raise ValueError(
        f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, or a function from "
        f"(model, capacity) to a Kernel, but is {sampler!r}."
    )


def build_kernel(factory: Factory, model: Mixture, capacity: int) -> Kernel:
    """The factory's kernel, which must have the slots that were asked for."""
    kernel = factory(model, capacity)
    if not isinstance(kernel, Kernel) or kernel.capacity != capacity:
        raise ValueError("sampler(model, capacity) must return a Kernel with that capacity.")
    return kernel


def sampler_name(sampler: Any) -> str:
    """The name to report, with any options."""
    if isinstance(sampler, partial):
        options = ", ".join(f"{name}={value!r}" for name, value in sampler.keywords.items())
        return f"{sampler_name(sampler.func)}({options})"
    name = sampler if isinstance(sampler, str) else getattr(sampler, "__name__", "")
    return name if name.isidentifier() else "custom"


def as_seed(seed: Any) -> np.ndarray:
    """The two words of a Threefry key, the kind whose streams do not change under `vmap`."""
    if (words := words_of(seed)) is not None:  # which compiles nothing
        return words
    key = as_key(seed)
    if key.dtype != as_key(0).dtype:
        return np.asarray(jax.random.bits(key, (2,), np.uint32))
    return np.asarray(jax.random.key_data(key))
