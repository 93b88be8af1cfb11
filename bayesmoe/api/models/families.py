"""The general mixture of experts, and the papers' families that are special cases of it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

from bayesmoe.api.models.verbs import UserInit, as_init, observed, warn_and_wrap
from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.reading import PolicyKey, Reading
from bayesmoe.data.columns.checked import UserTable, is_partitioned
from bayesmoe.errors import ModelError, as_names, require_choice
from bayesmoe.estimates.making.fitting import FitOptions, fit_mixture, fit_model
from bayesmoe.estimates.making.given import MixtureParams, at_params, from_priors
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.experts import BivariateGamma, ErlangCount, Shared
from bayesmoe.experts.parameters import Setting
from bayesmoe.formulas.priors import Prior
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.description import Description, Responses
from bayesmoe.likelihood.description.response import Experts, Response
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.seeds import Seed

#: An `ErlangCount`'s shape for all classes, or one for each class. `None` is estimated.
type Shapes = int | Sequence[int | None] | None

# The types of a `BivariateGammaMoE`, whose docstring explains the letters.
_ONE_CLASS = ("II", "EE", "EI", "IE")
_EXPERTS = ("CC", "CI", "IC", "VC", "VI", "VV", "VE", "CV", "IV", "EV", "EC", "CE")
TYPES = (*_ONE_CLASS, *(gate + experts for gate in "CVE" for experts in _EXPERTS))

_SHAPE_COUNT = 3  # one for each response, and one for the gamma that they share

#: The letters of the shapes or the rate that have covariates, and those that all classes share.
_REGRESSED = ("V", "E")
_SHARED = ("I", "E")

#: Each letter's special cases, with itself. A model of one class has no letter for its gate.
_NESTED_GATES = {"": [""], "E": ["", "E"], "C": ["", "E", "C"], "V": ["", "E", "C", "V"]}
_NESTED_EXPERTS = {"I": ["I"], "C": ["I", "C"], "E": ["I", "E"], "V": ["I", "C", "E", "V"]}


class MixtureOfExperts(Description):
    """A mixture in which covariates may enter the gate and any parameter of any expert.

    Args:
        responses: Maps a column, or a tuple of columns for a joint expert, to an expert for all
            classes, to a list with one per class, or to a `Response`.
        gate: The formula of the class probabilities. `"1"` is constant, and `"0"` is equal.
        classes: The number of classes. By default that of a list of experts, or else 1.
        priors: Replacements for the default priors, by `"gate"` or such as `"amount.sigma"`.
    """

    def __init__(
        self,
        responses: Responses,
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__(responses, gate, classes, priors)

    def fit(
        self,
        data: UserTable,
        weights: str | None = None,
        method: str = "map",
        init: UserInit = None,
        starts: int | None = None,
        seed: Seed = None,
        executor: Executor = None,
        *,
        key: PolicyKey = None,
        blanks: str | None = None,
        algorithm: str = "auto",
    ) -> Fit:
        """Search for starts, run ECM, and polish the best. Warns if that does not converge.

        Args:
            data: A pandas, Polars, Arrow or Dask table.
            weights: A column of frequency weights: weight 3 is three copies of the row.
            method: `"map"` for the mode of the posterior, or `"mle"` for no priors.
            init: By default an automatic search. Or the papers' `"random"`, `"cmm"` (clusterised
                method of moments) or `"bernoulli_poisson"`; or `params`; or an earlier `Fit`,
                also of another model; or a tuple of names and fits, whose starts all compete.
            starts: How many starts are raced on all the rows. By default 16; and where amounts have
                flat rates, the search is then repeated until two agree.
            seed: The same seed gives the same fit.
            executor: A `concurrent.futures` executor or a Dask client to race the starts on.
            key: A column that the rows of one policyholder share, or several with that among them.
                Learnt terms, and the verdict, then allow for what those rows have in common.
            blanks: What an empty count or total means: `"zero"` or `"unknown"`.
            algorithm: `"ecm"` runs the papers' ECM from the starts to its end, with no polish.
                `history` then has its objective after every iteration.
        """
        options = FitOptions(method, as_init(init), starts, seed, executor, algorithm)
        model = self.to_read(Reading.of(key, blanks=blanks), has_claims=False)
        if is_partitioned(data):
            if key:
                raise ModelError("`key` needs the rows in memory, not in a Dask table.")
            return warn_and_wrap(fit_mixture(Training.partitioned(model, data, weights), options))
        return warn_and_wrap(fit_model(model, observed(model, data, None, weights, key), options))

    def with_params(
        self, params: MixtureParams, data: UserTable, weights: str | None = None
    ) -> Fit:
        """A `Fit` at given values. `data` supplies levels and knots; responses are optional."""
        return Fit(at_params(self, Experience.of(data, weights), params))

    def sample_prior(self, data: UserTable, draws: int = 1000, seed: Seed = None) -> Posterior:
        """Draws from the priors alone, with a posterior's `simulate`, `predict` and plots.

        `data` supplies the levels, and its responses the scale on which default priors are set.
        """
        return Posterior(from_priors(self, Experience.of(data), draws, seed))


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


def _response_names(responses: Sequence[str]) -> list[str]:
    """The columns of a family whose experts are fixed, and so cannot be given in a dict."""
    if isinstance(responses, Mapping):
        raise ModelError(
            f"This family takes a list of columns, such as {list(responses)}, and no experts or "
            "options for them. For those, use MixtureOfExperts."
        )
    return list(as_names(responses))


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
        names = _response_names(responses)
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


def _letters(type_name: str) -> tuple[str, str, str]:
    """A type's letters for its gate, shapes and rate. With one class, the gate's is empty."""
    return type_name[:-2], type_name[-2], type_name[-1]


def nested_in(type_name: str) -> list[str]:
    """The other types that are special cases of this one."""
    gate, shapes, rate = _letters(type_name)
    combinations = product(_NESTED_GATES[gate], _NESTED_EXPERTS[shapes], _NESTED_EXPERTS[rate])
    names = ["".join(combination) for combination in combinations]
    return [name for name in names if name in TYPES and name != type_name]


def _has_covariates(formulas: Iterable[str]) -> bool:
    return any(parse(formula).columns for formula in formulas)


def _checked_formulas(
    type_name: str, argument: str, given: str | Sequence[str] | None, count: int, regressed: bool
) -> list[str]:
    """The `count` formulas that were `given` as one argument of the constructor.

    They must have covariates if the type says that they are `regressed`, and else none.
    """
    if isinstance(given, str | None):
        formulas = [given or "1"] * count
    else:
        formulas = [formula or "1" for formula in given]
    if len(formulas) != count:
        expected = "one formula" if count == 1 else "one formula, or three"
        raise ModelError(f"`{argument}` is {expected}, not {given!r}.")
    if regressed and not _has_covariates(formulas):
        raise ModelError(
            f"Type {type_name} regresses `{argument}` on covariates, so give its formula."
        )
    if not regressed and _has_covariates(formulas):
        raise ModelError(
            f"Type {type_name} holds `{argument}` constant, so it takes no formula: {given!r}."
        )
    return formulas


def _settings_for(
    type_name: str, letter: str, argument: str, given: str | Sequence[str] | None, count: int
) -> list[Setting]:
    """The expert's `count` settings for its shapes or its rate, as their `letter` asks."""
    formulas = _checked_formulas(type_name, argument, given, count, letter in _REGRESSED)
    return [Shared(formula) if letter in _SHARED else formula for formula in formulas]


def _formulas_in(settings: Iterable[str | Shared | None]) -> list[str]:
    """The formula of each setting, whether the classes share it or not."""
    formulas = [setting.formula if isinstance(setting, Shared) else setting for setting in settings]
    return [formula or "1" for formula in formulas]


class BivariateGammaMoE(MixtureOfExperts):
    """A mixture of `BivariateGamma` experts, named by the paper's letters.

    The first letter is the gate: `C` constant, `V` with covariates, or `E` equal weights. The next
    two are the shapes and the rate: `C` per class, `V` regressed per class, `I` one value for all
    classes, or `E` one regression for all. Two letters (`II`, `EE`, `EI`, `IE`) mean one class.

    Args:
        responses: The two columns.
        type: Such as `"VVC"`.
        classes: By default 2, or 1 for a one-class type.
        gate: The gate's formula, for a first letter `V`.
        alpha: One formula for all three shapes, or three.
        beta: The rate's formula.
        priors: As in `MixtureOfExperts`, by such as `"y1,y2.beta"`.
    """

    def __init__(
        self,
        responses: Sequence[str],
        type: str,
        classes: int | None = None,
        gate: str | None = None,
        alpha: str | Sequence[str] | None = None,
        beta: str | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        require_choice("type", type, TYPES)
        if type in _ONE_CLASS and classes not in (None, 1):
            raise ModelError(
                f"Type {type} has one class, not {classes}. Use a type of three letters."
            )
        if classes is None:
            classes = 1 if type in _ONE_CLASS else 2

        gate_letter, shapes_letter, rate_letter = _letters(type)
        shapes = _settings_for(type, shapes_letter, "alpha", alpha, _SHAPE_COUNT)
        (rate,) = _settings_for(type, rate_letter, "beta", beta, 1)
        (gate,) = _checked_formulas(type, "gate", gate, 1, regressed=gate_letter == "V")
        if gate_letter == "E":
            gate = "0"
        columns = tuple(_response_names(responses))
        super().__init__({columns: BivariateGamma(*shapes, rate)}, gate, classes, priors)

    @property
    def _settings(self) -> list[str | Shared | None]:
        """The expert's settings: those of the three shapes, and then the rate's."""
        (response,) = self.responses.values()
        return list(response.listed[0].settings.values())

    def _letter_of(self, settings: list[str | Shared | None]) -> str:
        """The letter for the settings of the shapes, or for that of the rate."""
        regressed = _has_covariates(_formulas_in(settings))
        if self.classes == 1 or all(isinstance(setting, Shared) for setting in settings):
            return "E" if regressed else "I"
        return "V" if regressed else "C"

    @property
    def type(self) -> str:
        """The paper's letters for this model."""
        *shapes, rate = self._settings
        experts = self._letter_of(shapes) + self._letter_of([rate])
        if self.classes == 1:
            return experts
        gate = parse(self.gate)
        if gate.columns:
            return "V" + experts
        return ("E" if gate.empty else "C") + experts

    def with_type(self, type: str, classes: int | None = None) -> "BivariateGammaMoE":
        """Another type on the same formulas. A part without one takes all the others' terms."""
        require_choice("type", type, TYPES)
        if type in _ONE_CLASS:
            classes = 1
        elif not classes:
            classes = max(self.classes, 2)

        *alpha, beta = _formulas_in(self._settings)
        gate = self.gate
        formulas = [*alpha, beta, gate]
        terms = [term for formula in formulas for term in parse(formula).written_terms()]
        all_terms = " + ".join(dict.fromkeys(terms))
        if not _has_covariates(alpha):
            alpha = [all_terms] * _SHAPE_COUNT
        if not _has_covariates([beta]):
            beta = all_terms
        if not _has_covariates([gate]):
            gate = all_terms

        gate_letter, shapes_letter, rate_letter = _letters(type)
        (columns,) = self.responses
        return BivariateGammaMoE(
            columns,
            type,
            classes,
            gate=gate if gate_letter == "V" else None,
            alpha=alpha if shapes_letter in _REGRESSED else None,
            beta=beta if rate_letter in _REGRESSED else None,
            priors=self.priors,
        )
