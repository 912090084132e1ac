"""Options for XLA's compiler. They only save time, so one that it no longer knows is left out."""

from functools import cache
from typing import Any

import jax
import jaxlib.version
import numpy as np

_ON_A_CPU = {
    "xla_cpu_prefer_vector_width": 512,  # use AVX-512 where there is any
    # YNNPACK gets only matrix products: its sums over a few columns are up to 30 times slower.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Up to jaxlib 0.10 there are older emitters. They compile in two thirds of the time, and are as
# good where little is vectorised.
_FOR_CHAINS_IN_TURN = {"xla_cpu_use_fusion_emitters": False}
# It compiles a tenth sooner. That pays for short data, though a sweep may be a twentieth slower.
_LIGHTER = {"xla_backend_optimization_level": 1}
# It compiles in half the time, and runs several times slower.
_LIGHTEST = {"xla_backend_optimization_level": 0}
_MOST_ROWS_FOR_LIGHTER = 4096
# From jaxlib 0.12, this pass makes one function of a loop of any size. Where it takes a whole chunk
# the sweep is twice as slow, so it is left out wherever `fused_loop` marks the loops that gain.
_OWN_MARKS_ALONE = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
_HOISTS_ANY_LOOP = (0, 12)
# XLA aborts on a marked loop that it cannot compile, and which those are changes between releases.
# Raise this once the whole suite has passed with it raised.
LAST_TESTED_JAXLIB = (0, 12, 2)
# A loop's test stays on the card, which halves a sweep of 512 short chains. Some releases crash on
# it (openxla/xla#35760), so list one only once `pkjax bench --check` has passed with it on a card.
_LOOPS_ON_THE_CARD = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CUDNN,WHILE,CONDITIONAL",
    "xla_gpu_graph_min_graph_size": 1,
}
RUN_ON_A_CARD = ((0, 11, 2),)


def loops_may_be_marked() -> bool:
    """Whether `fused_loop` is known to be safe. If not, XLA picks the loops by itself."""
    return jaxlib.version.__version_info__ <= LAST_TESTED_JAXLIB


def cpu_options(
    in_turn: bool = False, rows: int | None = None, sweeps: bool = True
) -> dict[str, Any]:
    """For a program of `sweeps`, or else one that only starts the chains or records a draw."""
    is_short = rows is not None and rows <= _MOST_ROWS_FOR_LIGHTER
    level = (_LIGHTER if sweeps else _LIGHTEST) if is_short else {}
    own_marks = loops_may_be_marked() and jaxlib.version.__version_info__ >= _HOISTS_ANY_LOOP
    emitters = _FOR_CHAINS_IN_TURN if in_turn else {}
    return _ON_A_CPU | level | emitters | (_OWN_MARKS_ALONE if own_marks else {})


def accelerator_options(devices: list[Any]) -> dict[str, Any]:
    is_one_gpu = len(devices) == 1 and devices[0].platform == "gpu"
    is_tested = is_one_gpu and jaxlib.version.__version_info__ in RUN_ON_A_CARD
    return _LOOPS_ON_THE_CARD if is_tested else {}


def known(options: dict[str, Any]) -> dict[str, Any] | None:
    return {name: value for name, value in options.items() if _is_known(name, value)} or None


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
