"""Pictures of a result. Each takes matplotlib axes as `ax`, or makes its own, and returns them."""

from bayesmoe.plots.fit import FitPlots
from bayesmoe.plots.pricing import PricingPlots


class Plots(FitPlots, PricingPlots):
    """`result.plot`. Where `data` is left out, it is the rows that were fitted."""
