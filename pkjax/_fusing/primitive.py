"""A function of one chain, kept whole until it is known which platform it is compiled for."""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from pkjax._fusing.jaxprs import FUSED, mapped
from pkjax._platforms import chosen_shape, shape_for

Tree = TypeVar("Tree")

# Its `maps` hold, for each `vmap` from the innermost out, its size and its operands' axes.
_fused = Primitive(FUSED)
_fused.multiple_results = True


def fused(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, which on a GPU is a few Pallas kernels, with a block of threads a chain."""
    shape, mesh = chosen_shape(), jax.sharding.get_abstract_mesh()
    wanted = shape == "gpu" if shape else _has_plugins()
    if not wanted or not (mesh.empty or mesh.are_all_axes_manual):
        return compute()
    traced, results = jax.make_jaxpr(compute, return_shape=True)()
    if traced.effects:  # such as a callback, or a sum over the chains
        return jax.tree.unflatten(jax.tree.structure(results), jaxpr_as_fun(traced)())
    opened = ClosedJaxpr(traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars), [])
    leaves = _fused.bind(*traced.consts, chain=opened, maps=(), insist=shape == "gpu")
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


@cache
def _has_plugins() -> bool:
    """Without one JAX compiles for no GPU, and a second pass over the sweep would be wasted."""
    return find_spec("jax_plugins") is not None


def _plainly(*operands: Any, chain: ClosedJaxpr, maps: tuple, insist: bool = False) -> list:
    return mapped(jaxpr_as_fun(chain), maps)(*operands)


def _in_kernels(interpret: bool, *operands: Any, chain: ClosedJaxpr, maps: tuple) -> list:
    from pkjax._fusing.partition import in_kernels  # Pallas is slow to import

    return mapped(partial(in_kernels, chain, interpret), maps)(*operands)


def _shapes(*_: Any, chain: ClosedJaxpr, maps: tuple, insist: bool) -> list:
    lead = tuple(size for size, _ in reversed(maps))
    return [
        jax.core.ShapedArray(lead + aval.shape, aval.dtype, aval.weak_type)
        for aval in chain.out_avals
    ]


def _batch(operands: tuple, axes: tuple, *, maps: tuple, **params: Any) -> tuple[list, list]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    results = _fused.bind(*operands, maps=(*maps, (size, tuple(axes))), **params)
    return results, [0] * len(results)


def _differentiate(primals: tuple, tangents: tuple, **params: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_plainly, **params), tuple(primals), tangents)


def _lower(on_a_gpu: bool, context: Any, *operands: Any, insist: bool, **params: Any) -> Any:
    function: Callable = _plainly
    if insist or (on_a_gpu and _suits_pallas(context.module_context)):
        function = partial(_in_kernels, not on_a_gpu)
    return mlir.lower_fun(function)(context, *operands, **params)


def _suits_pallas(module: Any) -> bool:
    """A kernel cannot be exported, nor shared out among devices except by `shard_map`."""
    alone = getattr(module.axis_context, "num_devices", 1) == 1
    cards = [device for device in jax.local_devices() if device.platform == "gpu"]
    able = all(shape_for(card) == "gpu" for card in cards)
    return alone and able and not module.lowering_parameters.for_export


_fused.def_impl(_plainly)
_fused.def_abstract_eval(_shapes)
batching.primitive_batchers[_fused] = _batch
ad.primitive_jvps[_fused] = _differentiate
mlir.register_lowering(_fused, partial(_lower, False))
mlir.register_lowering(_fused, partial(_lower, True), platform="cuda")
