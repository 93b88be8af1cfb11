"""Public insurance data sets."""

from bayesmoe.data.datasets import load, names

__all__ = ["load", "names"]
