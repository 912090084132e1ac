"""The shapes that a sweep takes on each platform. They change its speed, never its law."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
from jax import lax

SHAPES = ("cpu", "plain")
SHAPE_VARIABLE = "PKJAX_SHAPE"

_chosen = jax.make_user_context(None)


def shaped_for(shape: str | None) -> AbstractContextManager:
    """A context in which sweeps take one platform's shape, on whatever device they run.

    The environment variable `PKJAX_SHAPE` does the same for a whole process.

    Args:
        shape: "cpu"; "plain", which every GPU and TPU takes; or `None`, for the device's own.

    Returns:
        A context manager.

    Raises:
        ValueError: for any other shape.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal.from_data(x))
        >>> with pk.kernels.shaped_for("plain"):
        ...     post = pk.sample(model, x, num_chains=4, num_samples=100, progress=False)
        >>> post.labels.shape
        (4, 100, 82)
    """
    return _chosen(_checked("shape", shape))


def chosen_shape() -> str | None:
    """The shape that was asked for, if any."""
    return _chosen.value or _checked(SHAPE_VARIABLE, os.getenv(SHAPE_VARIABLE) or None)


def shape_for(device: Any) -> str:
    """The shape that was asked for, or else the device's own."""
    return chosen_shape() or ("cpu" if device.platform == "cpu" else "plain")


def by_platform(*operands: Any, cpu: Callable, default: Callable) -> Any:
    """`lax.platform_dependent`, which traces only one branch once a shape is chosen."""
    if shape := chosen_shape():
        return (cpu if shape == "cpu" else default)(*operands)

    def shaped(shape: str, function: Callable, *operands: Any) -> Any:
        with _chosen(shape):  # so that a choice within it does not trace both again
            return function(*operands)

    on_a_cpu, elsewhere = partial(shaped, "cpu", cpu), partial(shaped, "plain", default)
    return lax.platform_dependent(*operands, cpu=on_a_cpu, default=elsewhere)


def _checked(name: str, shape: str | None) -> str | None:
    if shape is not None and shape not in SHAPES:
        raise ValueError(
            f"{name} must be 'cpu', or 'plain' for a GPU's or a TPU's, but is {shape!r}."
        )
    return shape
