"""Pure samplers of one chain each, for your own `jit`, `vmap` and `scan`."""

from pkjax._backend.platforms import shaped_for
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.samplers import collapsed, conditional, hybrid, hybrid_mh, hybrid_slice, marginal
from pkjax.kernels.state import Info, State

__all__ = [
    "Info",
    "Kernel",
    "State",
    "collapsed",
    "conditional",
    "hybrid",
    "hybrid_mh",
    "hybrid_slice",
    "marginal",
    "shaped_for",
]
