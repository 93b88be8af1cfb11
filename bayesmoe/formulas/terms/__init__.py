"""Formulas, and the kinds of term in them. Importing a kind's module registers it."""

from bayesmoe.formulas.terms import auto, curves, linear, offset, pooled, surfaces, trend
from bayesmoe.formulas.terms.base import Call, Group, Term
from bayesmoe.formulas.terms.formula import parse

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
