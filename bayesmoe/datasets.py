"""Public insurance data sets."""

from bayesmoe.data.datasets.catalogue import load, names

__all__ = ["load", "names"]
