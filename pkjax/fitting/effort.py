"""How much work `pk.fit` spends on a table.

The budget is in sweeps, from rough constant costs. By the clock, the answer to one seed would
depend on the machine.
"""

from typing import Any, NamedTuple

import numpy as np

from pkjax._checks import as_count
from pkjax.run.schedule import Schedule

LONGEST_SHORT_TABLE = 4000
PILOT_ROWS = 2000

SHORT_SECONDS = 14.0  # of one CPU core
PILOT_SECONDS = 5.0
LONG_SECONDS = 45.0

_SWEEPS = (60, 6000)  # the least and the most in a default budget
_FIRST_REVIEW = (120, 20)  # the fewest sweeps, for a short table and for one with a pilot
_DRAWS = 480  # from each chain, if the whole budget is spent


class Size(NamedTuple):
    """What the cost of a sweep depends on."""

    rows: int
    columns: int
    parameters: int  # of one cluster
    slots: int

    def sweeps_in(self, seconds: float, chains: int) -> int:
        a_row = 4e-7 + 3e-8 * self.columns + 8e-11 * self.parameters * (self.slots + 32)
        a_base = 2e-4 + 6e-10 * self.slots * self.parameters * (40 + self.parameters**0.5)
        return int(np.clip(seconds / chains / (self.rows * a_row + a_base), *_SWEEPS))


def stages(
    most_sweeps: int, is_long: bool, num_warmup: Any, num_samples: Any, thin: Any
) -> list[Schedule]:
    """The lengths at which a run is reviewed, each twice the last. Any length given is kept to."""
    if any(given is not None for given in (num_warmup, num_samples, thin)):
        warmup = most_sweeps // 3 if num_warmup is None else num_warmup
        draws = min(_DRAWS, most_sweeps - most_sweeps // 3) if num_samples is None else num_samples
        return [Schedule.checked(warmup, draws, 1 if thin is None else thin)]
    most_sweeps = as_count("max_sweeps", most_sweeps)
    warmup, thin = most_sweeps // 20, max(1, most_sweeps // _DRAWS)
    found = [Schedule(warmup, (most_sweeps - warmup) // thin, thin)]
    fewest = _FIRST_REVIEW[is_long]
    while found[0].num_samples >= 2 * max(fewest // thin, fewest // 2):
        found.insert(0, found[0]._replace(num_samples=found[0].num_samples // 2))
    return found
