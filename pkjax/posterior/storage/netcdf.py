"""A posterior in ArviZ's layout, and in a netCDF file."""

import dataclasses
import json
import os
from collections.abc import Iterable
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr

import pkjax
from pkjax._files import atomic_write
from pkjax.components.units import Units
from pkjax.data.annotation import Annotation
from pkjax.data.table import Position, as_names, as_table
from pkjax.model import Mixture
from pkjax.posterior.draws import Draws, Fitted, RunInfo, Traces
from pkjax.posterior.storage.model_json import Foreign, agree, from_json, to_json
from pkjax.posterior.storage.source import Source

FORMAT_VERSION = 3

_ENGINE: Final = "h5netcdf"
_COMPRESSED = {"zlib": True, "complevel": 1}
_SHRINKING = ("labels", "packed", "sizes")
_DRAW = ("chain", "draw")
_SLOT = (*_DRAW, "slot")


class Parts(NamedTuple):
    """The fields of a posterior, in order."""

    model: Mixture
    data: np.ndarray
    units: Units
    traces: Traces
    draws: Draws
    run: RunInfo
    source: Source | None
    annotation: Annotation | None


def to_tree(parts: Parts, log_likelihood: np.ndarray | None) -> xr.DataTree:
    """The draws with their parameters in the user's units."""
    params = parts.draws.users_params(parts.model.component, parts.units)
    stored = _stored(parts.draws)
    groups = {"params": _dataset(params, _SLOT, stored)}
    if log_likelihood is None:
        return _tree(parts, groups)
    groups["log_likelihood"] = _dataset({"x": log_likelihood}, (*_DRAW, "row"), stored)
    # ArviZ divides the posterior's ESS by the log-likelihood's draws, so both need the same ones.
    return _tree(parts, groups, traced=parts.draws.index)


def _stored(draws: Draws) -> dict[str, np.ndarray]:
    return {"chain": np.arange(len(draws.labels)), "draw": draws.index}


def _tree(
    parts: Parts, more: dict[str, xr.Dataset], traced: np.ndarray | slice = np.s_[:]
) -> xr.DataTree:
    """The groups that the tree and the file share, with the traces of the draws `traced`."""
    model, data, _, traces, draws, run, _, annotation = parts
    every = dict(zip(_DRAW, map(np.arange, traces.num_clusters.shape), strict=True))
    clusters = {
        "labels": ((*_DRAW, "row"), draws.labels),
        "weights": (_SLOT, draws.weights),
        "surplus": (_DRAW, draws.surplus),
    }
    groups = {
        "posterior": _dataset(traces.quantities, _DRAW, every).isel(draw=traced),
        "sample_stats": _dataset(traces.rates, _DRAW, every).isel(draw=traced),
        "observed_data": _dataset({"x": data}, ("row",)),
        "clusters": xr.Dataset(clusters, _stored(draws)),
        "annotation": _annotation_group(annotation),
    } | more
    root = {
        "inference_library": "pkjax",
        "inference_library_version": pkjax.__version__,
        "pkjax_format": FORMAT_VERSION,
        "pkjax_model": json.dumps(to_json(model)),
        "pkjax_columns": json.dumps(model.component.columns),
        "pkjax_run": json.dumps(
            {k: v for k, v in dataclasses.asdict(run).items() if k != "devices"}
        ),
        # Apart, so that any reader of this version opens the file.
        **({"pkjax_devices": run.devices} if run.devices else {}),
    }
    filled = {name: group for name, group in groups.items() if group.data_vars}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=root)} | filled)


def write(parts: Parts, path: str | os.PathLike[str]) -> None:
    """Save with a checksum on every array, replacing any file at `path` only once it is whole."""
    # The sampler's own parameters are smaller than the user's, and lose no digit far from zero.
    working = _dataset(parts.draws.params, _SLOT, _stored(parts.draws))
    more = {"working_params": working, "units": _dataset(parts.units._asdict(), ())}
    tree = _tree(parts, more | {"source": _source_group(parts.source)})
    for group in tree.children.values():
        for name, array in group.data_vars.items():
            if array.ndim:
                array.encoding = {"fletcher32": True} | (_COMPRESSED if name in _SHRINKING else {})
    with atomic_write(path) as draft:
        # Through memory, since HDF5 can crash the process when a disk fills under it.
        draft.write_bytes(tree.to_netcdf(engine=_ENGINE))


def read(path: str | os.PathLike[str], model: Mixture | None) -> Parts:
    """What `write` saved, or a `ValueError` that says what is wrong with the file."""
    if not isinstance(model, Mixture | None):
        raise ValueError(f"model must be a Mixture, but is {type(model).__name__}.")
    open(path, "rb").close()  # a missing or forbidden file gets its usual error
    damaged = (
        f"{path} is cut off, damaged or not a saved posterior. Save it again, or copy it anew."
    )
    try:
        with xr.open_datatree(path, engine=_ENGINE) as opened:
            tree = opened.load()
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(damaged) from error
    version = tree.attrs.get("pkjax_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is not a pkjax posterior: it was not written by Posterior.save.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            f"pkjax {pkjax.__version__} reads. Upgrade pkjax."
        )
    try:
        stored = json.loads(tree.attrs["pkjax_model"])
        model = from_json(stored) if model is None else _with_saved_names(model, tree)
        if agree(stored, to_json(model)):
            return _from_tree(tree, model)
    except Foreign as foreign:
        raise ValueError(
            f"The model in {path} holds your own code ({foreign}), which a file cannot carry. "
            "Import its class first, or build the model again and pass it: "
            "pk.load(path, model=model)."
        ) from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error
    raise ValueError(
        f"The draws in {path} come from another model than {model!r}. "
        "Pass the model that was sampled, with the same numbers."
    )


def _with_saved_names(model: Mixture, tree: xr.DataTree) -> Mixture:
    """The model with the names of the data's columns, as `pk.sample` gave them to it."""
    names = as_names(json.loads(tree.attrs["pkjax_columns"]))
    if names is None or model.component.columns:
        return model
    table = dataclasses.replace(as_table(_arrays(tree, "observed_data")["x"]), names=names)
    return Mixture(model.prior, model.component.name_columns(table))


def _from_tree(tree: xr.DataTree, model: Mixture) -> Parts:
    units = Units(**_arrays(tree, "units"))
    scalars, clusters = _arrays(tree, "posterior"), _arrays(tree, "clusters")
    sizes = scalars.pop("num_clusters"), scalars.pop("largest_cluster")
    params, run = _arrays(tree, "working_params"), json.loads(tree.attrs["pkjax_run"])
    source, names = _source_from(tree), model.component.columns
    if source and names == tuple(f"x{j}" for j in source.places):
        model = Mixture(model.prior, model.component._named(tuple(map(Position, names))))
    return Parts(
        model,
        _arrays(tree, "observed_data")["x"],
        units,
        Traces(*sizes, scalars, _arrays(tree, "sample_stats")),
        Draws(index=np.asarray(tree["clusters"]["draw"]), params=params, **clusters),
        RunInfo(
            **run | {"fit": run.get("fit") and Fitted(**run["fit"])},
            devices=tree.attrs.get("pkjax_devices"),
        ),
        source,
        _annotation_from(tree),
    )


def _annotation_group(annotation: Annotation | None) -> xr.Dataset:
    if annotation is None:
        return xr.Dataset()
    names = {"group_names": annotation.group_names, "class_names": annotation.class_names}
    return _dataset(annotation.arrays, ()).assign_attrs(names=json.dumps(names))


def _annotation_from(tree: xr.DataTree) -> Annotation | None:
    if not (arrays := _arrays(tree, "annotation")):
        return None
    names = json.loads(tree["annotation"].attrs["names"])
    return Annotation(**arrays, **{field: tuple(own) for field, own in names.items()})  # type: ignore[arg-type]


def _source_group(source: Source | None) -> xr.Dataset:
    if source is None:
        return xr.Dataset()
    arrays = {"packed": np.frombuffer(source.packed(), np.uint8), "places": np.array(source.places)}
    return _dataset(arrays, ()).assign_attrs(
        form=source.form, annotating=json.dumps(source.annotating)
    )


def _source_from(tree: xr.DataTree) -> Source | None:
    if not (arrays := _arrays(tree, "source")):
        return None
    places, said = tuple(arrays["places"].tolist()), tree["source"].attrs
    annotating = tuple(json.loads(said.get("annotating", "[]")))
    return Source(arrays["packed"].tobytes(), places, said["form"], annotating)


def _dataset(arrays: dict[str, Any], lead: tuple[str, ...], coords: Any = None) -> xr.Dataset:
    """The arrays under names that netCDF allows, each with its own name as `long_name`."""
    variables: dict[str, Any] = {}
    for name, array in arrays.items():
        safe = _safe_name(name, [*variables, *lead])
        rest = [f"{safe}_dim_{axis}" for axis in range(np.ndim(array) - len(lead))]
        variables[safe] = ((*lead, *rest), array, {"long_name": name})
    return xr.Dataset(variables, coords)


def _safe_name(name: str, taken: Iterable[str]) -> str:
    safe = "".join(c if c.isalnum() or c in "._" else "_" for c in name)[:200] or "_"
    while safe in taken or safe == ".":  # to HDF5 a lone dot is the group itself
        safe += "_"
    return safe


def _arrays(tree: xr.DataTree, group: str) -> dict[str, np.ndarray]:
    variables = tree[group].data_vars if group in tree.children else {}
    return {a.attrs.get("long_name", name): a.values for name, a in variables.items()}
