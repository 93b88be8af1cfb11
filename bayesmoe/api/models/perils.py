"""A model for each of several perils, whose result prices their sum."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from bayesmoe.api.models.choosing import Chooser, Choosing, outline_of
from bayesmoe.api.models.frequency_severity import TwoTableVerbs
from bayesmoe.api.models.verbs import observed
from bayesmoe.api.results.kinds import Fit
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import ModelError, each_warning_once
from bayesmoe.estimates.making.fitting import FitOptions, fit_model
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.likelihood.description.reading import PolicyKey, Reading, set_to_read


@dataclass(frozen=True, repr=False, eq=False)
class Perils(PerilSum, TwoTableVerbs, Choosing):
    """Each peril is fitted on the policies that cover it. Forecasts are of the sum.

    Args:
        perils: For each peril's name, a `FrequencySeverity` or an `AutoModel`.
        by: The column of the claims that names the peril.
        covered: For a peril, a column of the policies that is true or positive where it is
            insured. Every policy covers the others.
    """

    def __post_init__(self) -> None:
        self._spell_names()
        if not self._chooses:
            super().__post_init__()

    @property
    def _chooses(self) -> bool:
        return any(isinstance(model, Choosing) for model in self.perils.values())

    @property
    def parts(self) -> dict[str, Model]:
        if self._chooses:
            raise ModelError("An AutoModel has not chosen yet. Use the `model` of its fit.")
        return super().parts

    def for_tables(
        self, data: UserTable, claims: UserTable | None, key: PolicyKey, reading: Reading
    ) -> Chooser | Model:
        if not self._chooses:
            return set_to_read(self, claims is not None, key, reading)
        outlines: dict[str, Pair] = {}
        choosers = {}
        for name, model in self.perils.items():
            ready = (
                model.for_tables(data, claims, key, reading)
                if isinstance(model, Choosing)
                else model
            )
            outlines[name] = outline_of(ready)  # type: ignore[assignment]
            if isinstance(ready, Chooser):
                choosers[name] = ready
        outline = set_to_read(replace(self, perils=outlines), claims is not None, key, reading)
        return _PerilChooser(outline, choosers)

    def _fitted(
        self,
        data: UserTable,
        claims: UserTable | None,
        key: PolicyKey,
        weights: str | None,
        reading: Reading,
        options: FitOptions,
    ) -> Fit:
        model = self.for_tables(data, claims, key, reading)
        if not isinstance(model, Chooser):
            return super()._fitted(data, claims, key, weights, reading, options)
        return model.fit(observed(model.outline, data, claims, weights, key), options)


@dataclass(frozen=True)
class _PerilChooser(Chooser):
    """The perils that have no `choosers` are fitted as they stand in the outline."""

    outline: Perils
    choosers: Mapping[str, Chooser]

    @each_warning_once()
    def estimate(self, experience: Experience, options: FitOptions) -> Estimate:
        def of_peril(name: str, pair: Model, rows: Experience) -> Estimate:
            if name not in self.choosers:
                return fit_model(pair, rows, options)
            return replace(self.choosers[name], outline=pair).estimate_as_peril(rows, options)

        return PerilEstimate.grow(self.outline, experience, of_peril)
