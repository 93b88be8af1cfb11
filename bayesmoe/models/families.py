"""The logit-weighted reduced mixtures, and cluster-weighted models."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmoe.errors import ModelError
from bayesmoe.experts import ErlangCount
from bayesmoe.models.mixture import MixtureOfExperts
from bayesmoe.priors import Prior
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Response, label_of


class LRMoE(MixtureOfExperts):
    """The logit-weighted reduced mixture of experts: covariates enter the gate only.

    Its arguments are those of `MixtureOfExperts`.
    """

    def __init__(
        self,
        responses: Mapping[Any, Any],
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__(responses, gate, classes, priors)
        for key, name, _, formula in self.estimated():
            if formula != "1":
                raise ModelError(
                    f"An LRMoE has covariates in its gate only, but {label_of(key)}.{name} has the "
                    f"formula {formula!r}. Use MixtureOfExperts."
                )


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
        shapes: int | Mapping[str, Any] | None = None,
    ) -> None:
        names = [responses] if isinstance(responses, str) else list(responses)
        fixed = dict(shapes) if isinstance(shapes, Mapping) else dict.fromkeys(names, shapes)
        for name in fixed.keys() - set(names):
            raise ModelError(f"`shapes` names {name!r}, which is not among the responses.")

        def experts(shape: Any) -> Any:
            return (
                [ErlangCount(own) for own in shape]
                if isinstance(shape, Sequence)
                else ErlangCount(shape)
            )

        counts = {name: Response(experts(fixed.get(name)), exposure) for name in names}
        super().__init__(counts, gate, classes, priors)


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
        responses: Mapping[Any, Any],
        covariates: Mapping[Any, Any],
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        if (
            not isinstance(covariates, Mapping)
            or not covariates
            or covariates.keys() & set(responses)
        ):
            raise ModelError("`covariates` maps columns that are no responses to experts.")
        Description.__init__(
            self, {**responses, **covariates}, "1", classes, priors, tuple(covariates)
        )
