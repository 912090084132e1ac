"""A script: trace every sampler, prior and family, with the arrays' annotations checked.

General type checkers refuse the NumPy arrays and abstract shapes that stand in for JAX's.
"""

import functools
import inspect
import json
import typing

import jax
import numpy as np
from jaxtyping import AbstractArray, install_import_hook

LAYERS = ["kernels", "components", "priors", "random", "_arrays"]
faults, checked = set(), set()


def check(hint, value, where):
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        checked.add(where)
        if isinstance(value, np.ndarray | np.generic):
            value = jax.numpy.asarray(value)
        if not isinstance(value, hint):
            faults.add(f"{where} is not {hint.__name__}: {value!r:.80}")
    elif typing.get_origin(hint) is tuple:
        for part in zip(typing.get_args(hint), value, strict=False):
            check(*part, where)


def checking(function):
    if inspect.isclass(function):
        return function
    signature, name = inspect.signature(function), f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def call(*args, **options):
        for key, value in signature.bind(*args, **options).arguments.items():
            parameter = signature.parameters[key]
            for one in value if parameter.kind is parameter.VAR_POSITIONAL else [value]:
                check(parameter.annotation, one, f"{name}: {key}")
        result = function(*args, **options)
        check(signature.return_annotation, result, f"{name}: the result")
        return result

    return call


def main():
    install_import_hook([f"pkjax.{layer}" for layer in LAYERS], f"{__name__}.checking")
    from pkjax.kernels.assignment.categorical import choose
    from tests.run.test_lowering import CASES, run_arguments, whole_run

    for case in CASES:
        jax.eval_shape(whole_run, *run_arguments(*case))
    found = sorted(faults)
    choose(np.zeros((3, 2), np.float32), np.zeros(2, np.int32), np.float32([0.5]), 2)
    print(json.dumps({"faults": found, "planted": len(faults) - len(found), "seen": len(checked)}))
