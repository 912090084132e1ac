"""One way to drive Optax's optimisers, which differ in what they must be given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pkjax.fitting.coordinates import Points
from pkjax.priors.base import Scalar

Loss = Callable[[Points], Scalar]

FARTHEST = 12.0  # on a log or logit scale; beyond it float32 cannot tell sigma from 1

# Most optimisers ignore the keywords that they do not need, but some refuse them.
_KEYWORDS = (
    ("value",),
    ("value", "grad", "value_fn"),
    ("value", "obj_fn", "grad_fn"),
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
    ("obj_fn",),
    ("grad_fn",),
    (),
)


class Position(NamedTuple):
    """An optimiser's parameters and state. Each parameter is a vector of one, as `sm3` needs."""

    params: Any
    memory: Any

    @property
    def points(self) -> Points:
        return _as_scalars(getattr(self.params, "fast", self.params))


class Descent(NamedTuple):
    """An optimiser, with the form of parameters and the keywords that it takes."""

    optimizer: Any
    looks_ahead: bool
    keywords: tuple[str, ...]

    def start(self, points: Points) -> Position:
        import optax

        params = {name: jnp.reshape(point, 1) for name, point in points.items()}
        own = optax.LookaheadParams.init_synced(params) if self.looks_ahead else params
        return Position(own, self.optimizer.init(own))

    def step(self, position: Position, loss: Loss, whole_loss: Loss) -> tuple[Position, Points]:
        """The next position, and the loss's gradient at this one.

        `loss` leaves out a large constant, for a line search needs its digits. `whole_loss` keeps
        it, for the optimisers that take the loss to be positive, as Polyak's does.
        """

        def objective(params: Any) -> Scalar:
            return loss(_as_scalars(params))

        params, memory = position
        value, gradient = jax.value_and_grad(objective)(getattr(params, "fast", params))
        offered = {
            "value": value if "value_fn" in self.keywords else whole_loss(position.points),
            "grad": gradient,
            "value_fn": objective,
            "obj_fn": objective,
            "grad_fn": lambda params, turn: jax.grad(objective)(params),
        }
        extras = {name: offered[name] for name in self.keywords}
        updates, memory = self.optimizer.update(gradient, memory, params, **extras)
        moved = jax.tree.map(lambda a, b: jnp.clip(a + b, -FARTHEST, FARTHEST), params, updates)
        return Position(moved, memory), _as_scalars(gradient)


def as_descent(optimizer: Any, num_steps: int, points: Points) -> Descent:
    """The first way of calling the optimiser that it accepts, found without computing."""
    import optax

    if optimizer is None:
        # A short memory, since the first gradients may be far larger than the last.
        optimizer = optax.adam(optax.cosine_decay_schedule(0.2, num_steps, 0.05), b1=0.7, b2=0.97)
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be Optax's, such as optax.adam(0.05), not {optimizer!r}.")
    optimizer, errors = optax.with_extra_args_support(optimizer), []
    looks_ahead = _looks_ahead(optimizer, points)
    for keywords in _KEYWORDS:
        descent = Descent(optimizer, looks_ahead, keywords)
        try:
            jax.eval_shape(lambda start, d=descent: d.step(d.start(start), _bowl, _bowl), points)
        except Exception as error:  # each optimiser fails in its own way
            errors.append(error)
        else:
            return descent
    raise ValueError(
        f"The optimizer cannot step the numbers {list(points)} ({errors[0]}). It gets their "
        "gradient, and can ask for value, grad, value_fn, obj_fn or grad_fn. Bind any other "
        "argument yourself, or choose another optimizer, such as optax.adam(0.05)."
    ) from errors[0]


def _looks_ahead(optimizer: Any, points: Points) -> bool:
    """Whether the optimiser holds a `lookahead`, which needs fast and slow parameters."""
    import optax

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        memory = jax.eval_shape(Descent(optimizer, True, ()).start, points).memory
    except Exception:  # such as from a mask made for plain parameters
        return False
    return any(map(is_lookahead, jax.tree.leaves(memory, is_lookahead)))


def _as_scalars(params: Points) -> Points:
    return {name: vector[0] for name, vector in params.items()}


def _bowl(points: Points) -> Scalar:
    return jnp.square(jnp.stack(list(points.values()))).sum()
