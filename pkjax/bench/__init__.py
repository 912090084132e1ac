"""Throughput of the samplers on the machine at hand: the code behind `pkjax bench`."""

from pkjax.bench.grid import run_grid
from pkjax.bench.hardware import machine
from pkjax.bench.measurement import Measurement, measure
from pkjax.bench.report import FILE_NAMES, Report

__all__ = ["FILE_NAMES", "Measurement", "Report", "machine", "measure", "run_grid"]
