"""Throughput of the samplers on the machine at hand: the code behind `pkjax bench`."""

from pkjax.bench.measurement import Measurement, measure
from pkjax.bench.report import Report

__all__ = ["Measurement", "Report", "measure"]
