"""How much work `pk.fit` spends on a table.

The budget is in sweeps, from rough constant costs. By the clock, the answer to one seed would
depend on the machine.
"""

from typing import Any, NamedTuple

import numpy as np

from pkjax._checks import as_count
from pkjax.kernels.samplers import DEFAULT_CAPACITY
from pkjax.run.schedule import Schedule

LONGEST_SHORT_TABLE = 4000
LONGEST_ALLOCATED = 200_000  # beyond it, splits that go row by row would take most of the budget
PILOT_ROWS = 2000

SHORT_SECONDS = 15.0  # of one CPU core
PILOT_SECONDS = 3.0
LONG_SECONDS = 60.0
SLOTS_WORTH_COMPILING = 96  # compiling takes as long as a short table's whole budget

_SECONDS_OF_CALLS = 1e-3  # for one sweep in stages
_SWEEPS = (40, 6000)  # the least and the most in a default budget
_FIRST_REVIEW = (120, 20)  # the fewest sweeps, for a short table and for one with a pilot
_FAIR_SWEEPS = 300
_WARMUP = 40  # sweeps that are not even stored. The first third of the draws is dropped besides.
_DRAWS = 640  # the most from each chain, if the whole budget is spent
_FIXED_DRAWS = 320  # if only the warm-up or the thinning is given


class Size(NamedTuple):
    """What the cost of a sweep depends on."""

    rows: int
    parameters: int  # of one cluster
    slots: int

    @property
    def seconds(self) -> float:
        """Of one chain's sweep."""
        a_row = 9e-7 + 1.7e-8 * self.parameters * (0.5 + self.slots / 48)
        a_base = 2.5e-4 + 1e-8 * self.slots * self.parameters**1.5
        return self.rows * a_row + a_base

    def repays_stages(self, chains: int, lanes: int) -> bool:
        """Whether a lane's sweep outlasts all the lanes' calls, which Python takes in turn."""
        return self.seconds * chains / lanes > lanes * _SECONDS_OF_CALLS

    def sweeps_in(self, seconds: float, chains: int) -> int:
        # A table of many columns gets up to four times as long, to reach a fair number.
        if self.rows <= LONGEST_SHORT_TABLE:
            fair = _FAIR_SWEEPS * chains * self._replace(slots=DEFAULT_CAPACITY).seconds
            seconds = np.clip(fair, seconds, 4 * seconds)
        return int(np.clip(seconds / chains / self.seconds, *_SWEEPS))


def stages(
    most_sweeps: int, is_long: bool, num_warmup: Any, num_samples: Any, thin: Any
) -> list[Schedule]:
    """The lengths at which a run is reviewed, each twice the last. Any length given is kept to."""
    most_sweeps = as_count("max_sweeps", most_sweeps)
    if any(given is not None for given in (num_warmup, num_samples, thin)):
        warmup = most_sweeps // 3 if num_warmup is None else num_warmup
        usual = min(_FIXED_DRAWS, most_sweeps - most_sweeps // 3)
        draws = usual if num_samples is None else num_samples
        return [Schedule.checked(warmup, draws, 1 if thin is None else thin)]
    warmup, thin = min(most_sweeps // 20, _WARMUP), -(-most_sweeps // _DRAWS)
    found = [Schedule(warmup, (most_sweeps - warmup) // thin, thin)]
    fewest = _FIRST_REVIEW[is_long]
    while found[0].num_samples >= 2 * max(fewest // thin, fewest // 2):
        found.insert(0, found[0]._replace(num_samples=found[0].num_samples // 2))
    return found
