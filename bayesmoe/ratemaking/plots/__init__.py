"""Pictures of a result. Each takes matplotlib axes as `ax`, or makes its own, and returns them."""

from bayesmoe.ratemaking.plots.classes import ClassPlots
from bayesmoe.ratemaking.plots.fit import FitPlots
from bayesmoe.ratemaking.plots.pricing import PricingPlots
from bayesmoe.ratemaking.plots.terms import TermPlots


class Plots(FitPlots, ClassPlots, PricingPlots, TermPlots):
    """`result.plot`. Where `data` is left out, it is the rows that were fitted."""
