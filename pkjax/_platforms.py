"""The shapes that a sweep takes on each platform. They change its speed, never its law."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import lax

SHAPES = ("cpu", "gpu", "plain")
SHAPE_VARIABLE = "PKJAX_SHAPE"
IN_A_KERNEL = "pkjax_kernel"  # the name of no platform, so only the maker of kernels takes it

_OLDEST_CARD = 8  # the compute capability that Pallas needs
_chosen = jax.make_user_context(None)


def shaped_for(shape: str | None) -> AbstractContextManager:
    """A context in which sweeps take one platform's shape, on whatever device they run.

    The environment variable `PKJAX_SHAPE` does the same for a whole process.

    Args:
        shape: "cpu"; "gpu", whose Pallas kernels any other device interprets, slowly; "plain",
            which is an accelerator's shape without Pallas; or `None`, for the device's own.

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
    if shape := chosen_shape():
        return shape
    if device.platform == "cpu":
        return "cpu"
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]  # AMD's is a word
    return "gpu" if major.isdecimal() and int(major) >= _OLDEST_CARD else "plain"


def by_platform(
    *operands: Any, cpu: Callable, default: Callable, kernel: Callable | None = None
) -> Any:
    """`lax.platform_dependent`, which traces less once a shape is chosen.

    A GPU takes `kernel` if its loops fit in a Pallas kernel.
    """
    shape = chosen_shape()
    if shape == "cpu":
        return cpu(*operands)
    ways = {} if shape or cpu is default else {"cpu": cpu}
    if kernel is not None and shape != "plain":
        ways[IN_A_KERNEL] = kernel
    return (
        lax.platform_dependent(*operands, default=default, **ways) if ways else default(*operands)
    )


def _checked(name: str, shape: str | None) -> str | None:
    if shape is not None and shape not in SHAPES:
        raise ValueError(f"{name} must be one of {', '.join(SHAPES)}, but is {shape!r}.")
    return shape
