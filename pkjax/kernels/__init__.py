"""Pure samplers of one chain each, for your own `jit`, `vmap` and `scan`."""

from pkjax.kernels.kernel import Kernel
from pkjax.kernels.samplers import conditional, hybrid, hybrid_mh, hybrid_slice, marginal
from pkjax.kernels.state import Info, State

__all__ = [
    "Info",
    "Kernel",
    "State",
    "conditional",
    "hybrid",
    "hybrid_mh",
    "hybrid_slice",
    "marginal",
]
