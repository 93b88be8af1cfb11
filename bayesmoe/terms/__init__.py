"""Formulas, and the kinds of term in them. Importing a kind's module registers it."""

from bayesmoe.terms import auto, curves, linear, offset, pooled, surfaces, trend
from bayesmoe.terms.base import Call, Group, Term
from bayesmoe.terms.formula import parse

__all__ = [
    "Call",
    "Group",
    "Term",
    "auto",
    "curves",
    "linear",
    "offset",
    "parse",
    "pooled",
    "surfaces",
    "trend",
]
