"""The constructors. Each family is a short way to describe the one model."""

from typing import Any

from bayesmoe.data.files import PathLike
from bayesmoe.models.bivariate_gamma import BivariateGammaMoE
from bayesmoe.models.families import ClusterWeighted, ErlangCountLRMoE, LRMoE
from bayesmoe.models.frequency_severity import FrequencySeverity
from bayesmoe.models.mixture import MixtureOfExperts

FAMILIES: dict[str, Any] = {
    family.__name__: family
    for family in (MixtureOfExperts, LRMoE, ErlangCountLRMoE, BivariateGammaMoE, ClusterWeighted)
}


def load(path: PathLike) -> Any:
    """Read the result that `save` wrote. The file can run no code.

    If the model uses an expert of your own, define that class first.
    """
    from bayesmoe.results import loading

    return loading.load(path, FAMILIES | {"FrequencySeverity": FrequencySeverity})
