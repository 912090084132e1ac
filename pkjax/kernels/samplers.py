"""The samplers, each a short list of moves."""

from pkjax.kernels.kernel import Kernel
from pkjax.kernels.moves import draw_masses, update_latent, update_params
from pkjax.kernels.seating import seat
from pkjax.model import Mixture


def hybrid(model: Mixture, capacity: int = 32) -> Kernel:
    """The fastest exact route: explicit masses, with the surplus integrated out of the sweep."""
    return Kernel(model, capacity, (update_latent, draw_masses, update_params, seat))


SAMPLERS = {"hybrid": hybrid}
