"""The logit-weighted reduced mixtures, and cluster-weighted models."""

from collections.abc import Mapping, Sequence

from bayesmoe.api.models.mixture import MixtureOfExperts
from bayesmoe.errors import ModelError
from bayesmoe.experts import ErlangCount
from bayesmoe.formulas.priors import Prior
from bayesmoe.likelihood.description.description import Description, Responses
from bayesmoe.likelihood.description.response import Experts, Response

#: An `ErlangCount`'s shape for all classes, or one for each class. `None` is estimated.
type Shapes = int | Sequence[int | None] | None


class LRMoE(MixtureOfExperts):
    """The logit-weighted reduced mixture of experts: covariates enter the gate only.

    Its arguments are those of `MixtureOfExperts`.
    """

    def __init__(
        self,
        responses: Responses,
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__(responses, gate, classes, priors)
        for estimated in self.estimated():
            if estimated.formula != "1":
                raise ModelError(
                    f"An LRMoE has covariates in its gate only, but {estimated.label} has the "
                    f"formula {estimated.formula!r}. Use MixtureOfExperts."
                )


def response_names(responses: Sequence[str]) -> list[str]:
    """The columns of a family of fixed experts. Refuses a dict, which would name others."""
    if isinstance(responses, Mapping):
        raise ModelError(
            f"This family takes a list of columns, such as {list(responses)}, and no experts or "
            "options for them. For those, use MixtureOfExperts."
        )
    return [responses] if isinstance(responses, str) else list(responses)


class ErlangCountLRMoE(LRMoE):
    """An LRMoE for dependent claim counts, each an `ErlangCount` within a class.

    Args:
        responses: The columns of counts.
        gate: The formula of the class probabilities.
        classes: The number of classes.
        exposure: A column of periods, which multiplies every rate.
        priors: As in `MixtureOfExperts`.
        shapes: Fixes the shapes: one number, or for each column a number or one per class.
    """

    def __init__(
        self,
        responses: Sequence[str],
        gate: str = "1",
        classes: int = 2,
        exposure: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        *,
        shapes: int | Mapping[str, Shapes] | None = None,
    ) -> None:
        names = response_names(responses)
        by_column = shapes if isinstance(shapes, Mapping) else dict.fromkeys(names, shapes)
        for name in by_column:
            if name not in names:
                raise ModelError(f"`shapes` names {name!r}, which is not among the responses.")
        counts = {name: Response(_erlang_counts(by_column.get(name)), exposure) for name in names}
        super().__init__(counts, gate, classes, priors)


def _erlang_counts(shapes: Shapes) -> Experts:
    """One expert for all classes, or a list of them for a list of shapes."""
    if isinstance(shapes, Sequence):
        return [ErlangCount(shape) for shape in shapes]
    return ErlangCount(shapes)


class ClusterWeighted(MixtureOfExperts):
    """A mixture in which the covariates have a distribution in each class, too.

    Forecasts weigh the classes by how well each explains a row's covariates.

    Args:
        responses: As in `MixtureOfExperts`, usually with regressed parameters.
        covariates: Maps a column, or a tuple of columns, to its expert.
        classes: The number of classes.
        priors: As in `MixtureOfExperts`.
    """

    def __init__(
        self,
        responses: Responses,
        covariates: Responses,
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        has_covariates = isinstance(covariates, Mapping) and len(covariates) > 0
        if not has_covariates or not set(covariates).isdisjoint(responses):
            raise ModelError("`covariates` maps columns that are no responses to experts.")
        modelled = {**responses, **covariates}
        Description.__init__(self, modelled, "1", classes, priors, covariates=tuple(covariates))
