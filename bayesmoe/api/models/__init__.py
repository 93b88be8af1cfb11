"""The constructors. Each family is a short way to describe the one model."""

from bayesmoe.api.models.auto.model import AutoModel as AutoModel
from bayesmoe.api.models.families import (
    BivariateGammaMoE,
    ClusterWeighted,
    ErlangCountLRMoE,
    LRMoE,
    MixtureOfExperts,
)
from bayesmoe.api.models.frequency_severity import FrequencySeverity as FrequencySeverity
from bayesmoe.api.models.frequency_severity import Perils as Perils
from bayesmoe.api.results.kinds import Fit, Posterior, result_of
from bayesmoe.data.files.atomic import PathLike
from bayesmoe.estimates import storage

FAMILIES: dict[str, type[MixtureOfExperts]] = {
    family.__name__: family
    for family in (MixtureOfExperts, LRMoE, ErlangCountLRMoE, BivariateGammaMoE, ClusterWeighted)
}


def load(path: PathLike) -> Fit | Posterior:
    """Read the result that `save` wrote. The file can run no code.

    If the model uses an expert of your own, define that class first.
    """
    return result_of(storage.load(path))
