"""What a sweep costs, from rough constants.

By the clock, the answer to one seed would depend on the machine.
"""

from typing import NamedTuple

import numpy as np

from pkjax.kernels.samplers import DEFAULT_CAPACITY

LONGEST_SHORT_TABLE = 4000
LONGEST_ALLOCATED = 200_000  # beyond it, splits that go row by row would take most of the budget
COPIES_FOR_A_TALLY = 50  # in a hybrid sweep, that cost as much as one tallied row
ROWS_FOR_A_TALLY = 20  # the same in a collapsed sweep
SLOTS_WORTH_COMPILING = 96  # compiling takes as long as a short table's whole budget

_SECONDS_OF_CALLS = 1e-3  # for one sweep in stages
_SWEEPS = (40, 6000)  # the least and the most in a default budget
_FAIR_SWEEPS = 300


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

    def repays_stages(self, chains: int, shards: int) -> bool:
        """Whether a shard's sweep outlasts all the shards' calls, which Python takes in turn."""
        return self.seconds * chains / shards > shards * _SECONDS_OF_CALLS

    def sweeps_in(self, seconds: float, chains: int) -> int:
        # A table of many columns gets up to four times as long, to reach a fair number.
        if self.rows <= LONGEST_SHORT_TABLE:
            fair = _FAIR_SWEEPS * chains * self._replace(slots=DEFAULT_CAPACITY).seconds
            seconds = np.clip(fair, seconds, 4 * seconds)
        return int(np.clip(seconds / chains / self.seconds, *_SWEEPS))
