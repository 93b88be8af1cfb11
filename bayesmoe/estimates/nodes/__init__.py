"""The tree that every result holds. Each kind of node is one file, which registers it."""

from bayesmoe.estimates.nodes import adjusted, pair, perils, stack  # noqa: F401
