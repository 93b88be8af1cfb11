"""Building a tree of estimates from a tree of models."""

from collections.abc import Callable

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.pair import PairEstimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.likelihood.description.perils import PerilSum

#: Makes the estimate of one mixture from its path, its model and its rows.
type LeafMaker = Callable[[Path, Description, Experience], MixtureEstimate]


def grow(model: Model, experience: Experience, make: LeafMaker, path: Path = ()) -> Estimate:
    """The estimate of any model on some rows, each of whose mixtures comes from `make`."""
    if isinstance(model, Description):
        return make(path, model, experience)

    def make_part(name: str, part: Model, rows: Experience) -> Estimate:
        return grow(part, rows, make, (*path, name))

    if isinstance(model, PerilSum):
        return PerilEstimate.grow(model, experience, make_part)
    assert isinstance(model, Pair)
    return PairEstimate.grow(model, experience, make_part)
