"""When `pk.fit` stops: once its answer is steady, or its budget of sweeps is spent."""

from dataclasses import replace
from typing import Any

from pkjax._checks import as_count
from pkjax.fitting.choice import Choice
from pkjax.posterior.draws import Fitted
from pkjax.posterior.posterior import Posterior
from pkjax.run import Plan, Run, Schedule, SoFar, StoppingRule

CHAINS = (8, 4)  # for a short table and for a long one

_SECONDS = (15.0, 60.0)  # of one CPU core, likewise
_FIRST_REVIEW = (120, 20)  # the fewest sweeps, for a short table and for one with a pilot
_WARMUP = 40  # sweeps that are not even stored. The first third of the draws is dropped besides.
_DRAWS = 640  # the most from each chain, if the whole budget is spent
_FIXED_DRAWS = 320  # if only the warm-up or the thinning is given


class UntilSteady(StoppingRule):
    """The `lengths` are the warm-up, the draws and the thinning. Any that is given fixes them."""

    def __init__(self, choice: Choice, plan: Plan, max_sweeps: int | None, lengths: tuple) -> None:
        self._choice, self._plan, self._max_sweeps = choice, plan, max_sweeps
        self._is_fixed = any(given is not None for given in lengths)
        self._reviewed: dict[int, Posterior] = {}
        super().__init__(stages(self._budget(plan.capacity), plan.is_long, *lengths))

    @property
    def identity(self) -> dict[str, Any]:
        return {"fit": [stage.num_samples for stage in self.stages[:-1]]}

    def is_enough(self, run: Run, so_far: SoFar) -> bool:
        return self._is_spent(run) or self.answer(run, so_far)._verdict.is_steady

    def answer(self, run: Run, so_far: SoFar) -> Posterior:
        if (draws := run.store.count) not in self._reviewed:
            self._reviewed.clear()
            # The earliest third counts as warm-up too, however long the run has grown.
            post = so_far(0 if self._is_fixed else draws // 3)
            most = run.chains.sweeps if self._is_spent(run) else self.stages[-1].sweeps
            self._reviewed[draws] = as_fitted(post, self._choice, most)
        return self._reviewed[draws]

    def _budget(self, slots: int) -> int:
        if self._max_sweeps is not None:
            return self._max_sweeps
        plan = self._plan
        seconds = _SECONDS[plan.is_long and not plan.problem.design.copies]
        return plan.size._replace(slots=slots).sweeps_in(seconds, CHAINS[plan.is_long])

    def _is_spent(self, run: Run) -> bool:
        """More slots make a sweep dearer, and the next stage would double the run."""
        budget = self._budget(run.chains.capacity)
        return not self._plan.is_long and 1.5 * run.chains.sweeps > budget


def as_fitted(post: Posterior, choice: Choice, budget: int) -> Posterior:
    """The posterior, with the account of what was chosen."""
    fitted = Fitted(choice.columns, choice.model.prior.most_clusters is None, budget)
    return replace(post, run=replace(post.run, notes=[*choice.notes, *post.run.notes], fit=fitted))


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
