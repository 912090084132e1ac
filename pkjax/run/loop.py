"""The host's loop over chunks, with its progress bar, its saves and Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from tqdm.auto import tqdm

from pkjax.run.chains import Chains
from pkjax.run.checkpoint import Checkpoint
from pkjax.run.plan import Plan
from pkjax.run.schedule import Counters, Run, Schedule
from pkjax.run.store import Store

SECONDS_PER_CHUNK = 1.5  # each chunk allocates afresh, which at a million rows takes 50 ms
FASTEST_LENGTHENING = 16  # of one chunk over the last, since sweeps differ in cost


def run_stages(
    plan: Plan,
    stages: Sequence[Schedule],
    checkpoint: Checkpoint | None = None,
    progress: bool = True,
    is_enough: Callable[[Run], bool] = lambda _: False,
) -> Run:
    """Start or resume a run, and take it through `stages` of growing length until one is enough."""
    longest = stages[-1]
    with checkpoint or nullcontext():
        run = checkpoint.resume(longest) if checkpoint else None
        run = run or Run(longest, Chains(plan), Counters(), Store(plan, longest.num_samples))
        _advance(run, stages, is_enough, checkpoint, progress)
    if not run.store.count:
        raise KeyboardInterrupt
    return run


def _advance(
    run: Run,
    stages: Sequence[Schedule],
    is_enough: Callable[[Run], bool],
    checkpoint: Checkpoint | None,
    progress: bool,
) -> None:
    """Advance `run` stage by stage, until one `is_enough`, the last ends or Ctrl-C is pressed."""
    ahead = [stage for stage in stages if stage.sweeps >= run.chains.sweeps]
    run.schedule = ahead.pop(0)

    def extended() -> bool:
        run.settle()
        if not ahead or is_enough(run):
            return False
        run.schedule = ahead.pop(0)
        return True

    chains, placement = run.chains, run.chains.plan.placement
    hidden = not (progress and placement.first_host)
    bar = tqdm(total=stages[-1].sweeps, initial=chains.sweeps, disable=hidden, unit="sweep")
    most_sweeps = 1
    with bar, _deferred_interrupt() as interrupt:
        while not run.finished or extended():
            # Clocks and signals differ from host to host, and all must take the same next step.
            due = checkpoint is not None and checkpoint.due
            votes = placement.share(most_sweeps, not interrupt.is_set(), due)
            most_sweeps, go_on, all_due = map(int, votes.min(0))
            if not go_on:
                break
            if checkpoint is not None and all_due:
                checkpoint.save(run)
            began = time.perf_counter() - chains.plan.compiling.wall
            sweeps = run.advance(most_sweeps)
            seconds = time.perf_counter() - chains.plan.compiling.wall - began
            pace = min(SECONDS_PER_CHUNK / max(seconds, 1e-6), FASTEST_LENGTHENING)
            most_sweeps = max(1, min(int(sweeps * pace), run.schedule.sweeps))
            bar.set_postfix_str(f"{chains.capacity} slots", refresh=False)
            bar.update(sweeps)
        run.settle()
        if run.finished:
            bar.total = chains.sweeps
        if checkpoint is not None:
            checkpoint.save(run)
            checkpoint.wait()


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let the first Ctrl-C set an event, so that the run ends whole. A second one raises."""
    pressed = threading.Event()

    def on_interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pressed.set()

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield pressed
        return
    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
