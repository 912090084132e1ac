"""The host's side of a run. `make_plan` settles it, and `drive` takes it to a posterior."""

from pkjax.run.driver import SoFar, StoppingRule, drive
from pkjax.run.plan import Plan, make_plan
from pkjax.run.sample import sample
from pkjax.run.schedule import Run, Schedule

__all__ = ["Plan", "Run", "Schedule", "SoFar", "StoppingRule", "drive", "make_plan", "sample"]
