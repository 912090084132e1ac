"""The host side of a run: checks, chunks, growth, devices and checkpoints."""

from pkjax.run.sample import sample

__all__ = ["sample"]
