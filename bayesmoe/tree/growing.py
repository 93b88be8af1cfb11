"""Building a tree of estimates from a tree of models."""

from collections.abc import Callable

from bayesmoe.data.experience import Experience, Path
from bayesmoe.spec.description import Description
from bayesmoe.spec.model import Model
from bayesmoe.spec.pair import Pair
from bayesmoe.spec.perils import PerilSum
from bayesmoe.tree.estimate import Estimate, MixtureEstimate
from bayesmoe.tree.pair import PairEstimate
from bayesmoe.tree.perils import PerilEstimate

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
