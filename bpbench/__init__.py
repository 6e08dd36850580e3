"""Curate ICU waveforms and benchmark cuffless blood-pressure models."""

from bpbench.version import __version__

__all__ = ["__version__"]
