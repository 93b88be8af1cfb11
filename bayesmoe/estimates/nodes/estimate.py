"""The tree that every result holds, and its leaf: one mixture with its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.checked import UserTable, as_frame, has_column
from bayesmoe.errors import DataError
from bayesmoe.estimates.nodes.record import Record
from bayesmoe.estimates.nodes.saved import (
    Groups,
    Plain,
    SavedFile,
    layout_from_plain,
    layout_to_plain,
)
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.forecasts.cover import ForecastRequest
from bayesmoe.forecasts.distinct_rows import DistinctRows, class_probabilities
from bayesmoe.forecasts.draws import Draws, evenly_spaced
from bayesmoe.forecasts.mixture_draws import MixtureDraws
from bayesmoe.formulas.terms.trend import Trend
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

#: Picks some of the draws out of an array (chains, draws, …), and gives one of that form.
type DrawPicker = Callable[[Array], Array]
#: Makes the estimate of one mixture from its path, its model and its rows.
type LeafMaker = Callable[[Path, Description, Experience], "MixtureEstimate"]

_NODES_BY_KIND: dict[str, type["Estimate"]] = {}
_NODES_BY_MODEL: dict[type[Model], type["Estimate"]] = {}


def grow(model: Model, experience: Experience, make: LeafMaker, path: Path = ()) -> "Estimate":
    """The estimate of any model on some rows, each of whose mixtures comes from `make`."""
    for kind in type(model).__mro__:
        if kind in _NODES_BY_MODEL:
            return _NODES_BY_MODEL[kind].grow(model, experience, make, path)
    raise TypeError(f"No kind of node is the estimate `of` a {type(model).__name__}.")


def from_plain(plain: Plain, file: SavedFile) -> "Estimate":
    """The estimate of any kind that a file describes."""
    return _NODES_BY_KIND[plain["kind"]].from_plain(plain, file)


class Estimate(ABC):
    """A model with its parameters: one set of them, or many draws.

    A leaf is a `MixtureEstimate`. Any other node says only how its parts' rows are found, and how
    their draws are combined, and how it grows, is saved and is loaded. All else is written once,
    over `leaves` or `branches`. A kind of node registers itself by its class's keywords: the
    `kinds` that name it in a file, and any class of model that it is the estimate `of`.

    Attributes:
        part_noun: What a table calls its parts.
        policy_count: The weight of the fitted policies, if no one part holds them all.
    """

    part_noun: ClassVar[str] = "part"
    policy_count: float | None = None

    def __init_subclass__(cls, kinds: tuple[str, ...], of: type[Model] | None = None) -> None:
        _NODES_BY_KIND.update(dict.fromkeys(kinds, cls))
        if of:
            _NODES_BY_MODEL[of] = cls

    @classmethod
    def grow(cls, model: Model, experience: Experience, make: LeafMaker, path: Path) -> "Estimate":
        """The node for a model that it is `of`, at this `path`. `make` gives each leaf."""
        raise NotImplementedError

    @abstractmethod
    def to_plain(self, group: str, arrays: Groups) -> Plain:
        """Its JSON. It adds its `arrays` under names that begin with `group`."""

    @classmethod
    @abstractmethod
    def from_plain(cls, plain: Plain, file: SavedFile) -> "Estimate":
        """The inverse of `to_plain`."""

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model that forecasts are asked of."""

    @property
    @abstractmethod
    def parts(self) -> dict[str, "Estimate"]:
        """The estimates that it joins, by name. A leaf has none."""

    @property
    @abstractmethod
    def draws(self) -> Draws:
        """The parameters, as forecasts run over them."""

    @property
    @abstractmethod
    def fitted_rows(self) -> Experience | None:
        """The rows that were fitted. An estimate from a file holds none."""

    @property
    @abstractmethod
    def diagnostics(self) -> Diagnostics:
        """The verdict on the draws. Only an estimate that has draws has one."""

    @abstractmethod
    def part_modelling(self, name: str, rows: Experience | None) -> tuple["Estimate", Experience]:
        """The smallest part that models the response `name`, and its share of some rows.

        The rows default to the fitted ones.
        """

    def heading(self, name: str) -> str:
        """What is printed before one of its parts."""
        return f"{name.capitalize()}: "

    def mixed_cases(self, policies: Experience) -> Iterable[tuple[float, "Estimate", Experience]]:
        """The estimates that its distribution is a mixture of, each with its share and rows."""
        return []

    def part(self, name: str) -> "Estimate":
        """One of the model's parts. A stack's part is the stack of its members' parts."""
        return self.parts[name]

    def rows_of_part(self, name: str, experience: Experience) -> Experience:
        """The rows that `part` reads of these."""
        return self.rows_of(name, experience)

    def with_parts(self, parts: dict[str, "Estimate"]) -> Self:
        """A node like this one, over other parts."""
        raise NotImplementedError

    def rows_of(self, name: str, experience: Experience) -> Experience:
        """The rows that one of a node's parts reads of these."""
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of how the rows were used, and of what was chosen."""
        return ()

    @property
    def lead(self) -> "Estimate":
        """The estimate whose parameters are reported: this one, but for a stack or scenarios."""
        return self

    @property
    def unadjusted(self) -> "Estimate":
        """The estimate that reads every column, from before any `at` or `averaged`."""
        return self

    @property
    def is_point(self) -> bool:
        """Whether it is one set of parameters, and so gives no intervals."""
        return self.first_leaf().sampling is None

    def leaves(self) -> dict[Path, "MixtureEstimate"]:
        """Every single mixture in the tree, by its path."""
        return {
            (name, *path): leaf
            for name, part in self.parts.items()
            for path, leaf in part.leaves().items()
        }

    @property
    def trends(self) -> list[str]:
        """The columns of time that any `trend` reads, whether or not `at` has fixed them."""
        terms = [placed.term for leaf in self.leaves().values() for _, placed in leaf.layout.placed]
        return list(dict.fromkeys(term.columns[0] for term in terms if isinstance(term, Trend)))

    def first_leaf(self) -> "MixtureEstimate":
        """The leaf whose rows are the policies themselves, such as a pair's frequency."""
        return next(iter(self.lead.leaves().values()))

    def with_rows(self, experience: Experience) -> Self:
        """The same parameters, holding these observed rows."""
        parts = {
            name: part.with_rows(self.rows_of(name, experience))
            for name, part in self.parts.items()
        }
        return self.with_parts(parts)

    def with_draws(self, pick: DrawPicker) -> Self:
        """The estimate with some of its draws."""
        return self.with_parts({name: part.with_draws(pick) for name, part in self.parts.items()})

    def with_leaves(self, leaves: dict[Path, "MixtureEstimate"]) -> "Estimate":
        """The same tree over other leaves, by their paths."""
        parts = {}
        for name, part in self.parts.items():
            below = {path[1:]: leaf for path, leaf in leaves.items() if path[0] == name}
            parts[name] = part.with_leaves(below)
        return self.with_parts(parts)

    def map_leaves(self, change: Callable[["MixtureEstimate"], "MixtureEstimate"]) -> "Estimate":
        return self.with_leaves({path: change(leaf) for path, leaf in self.leaves().items()})

    def branches(self, experience: Experience) -> Iterator["Branch"]:
        """Each leaf, with the rows that it reads of some policies."""
        for name, part in self.parts.items():
            rows = self.rows_of(name, experience)
            assert rows.owner is not None
            for branch in part.branches(rows):
                owner = rows.owner[branch.owner]
                yield Branch((name, *branch.path), branch.leaf, branch.rows, owner)

    def at_mode(self) -> "Estimate":
        """The point estimate that the draws were made around."""
        if self.is_point:
            return self
        return self.map_leaves(lambda leaf: replace(leaf, sampling=None))

    def is_same_point(self, other: "Estimate") -> bool:
        """Whether two trees of one model share the very same fit and rows in every leaf."""
        pairs = zip(self.leaves().values(), other.leaves().values())
        return all(a.record is b.record and a.training is b.training for a, b in pairs)

    def thinned(self, most: int) -> Self:
        """The estimate with at most that many draws, evenly spaced, as one chain."""

        def pick(values: Array) -> Array:
            flat = values.reshape(-1, *values.shape[2:])
            return flat[None, evenly_spaced(len(flat), most)]

        return self.with_draws(pick)

    def split(self, policies: Experience, claims: UserTable | None) -> Experience:
        """Observed policies with the rows of each part."""
        return self.model.split(policies, None if claims is None else as_frame(claims))

    def require_rows(self) -> Experience:
        """The rows that were fitted, where no others were given."""
        if self.fitted_rows is None:
            with_claims = ", with any `claims`" if len(self.lead.leaves()) > 1 else ""
            raise DataError(
                f"This result holds no observed rows, so pass them as `data`{with_claims}. "
                "A pricing call takes them as `policies`."
            )
        return self.fitted_rows

    def user_rows(self, data: UserTable | None, weights: str | None = None) -> Experience:
        """A user's rows, or by default the fitted ones. They need hold no responses.

        Their `weights` default to the fit's column, if they have it.
        """
        if data is None:
            self._require_fitted_weights(weights)
            return self.require_rows()
        frame = as_frame(data)
        schema = self.first_leaf().layout.schema
        rows = Experience.of(frame, weights or schema.weights_in(frame))
        if has_column(frame, schema.policyholder):
            return rows.grouped_by(schema.policyholder)
        return rows

    def _require_fitted_weights(self, weights: str | None) -> None:
        """Refuse another column of weights than the fit's, where no rows came with it."""
        if weights not in (None, self.first_leaf().layout.schema.weights):
            raise DataError(f"The fit did not use the weights {weights}. Pass the rows as well.")

    def split_rows(
        self, data: UserTable | None, claims: UserTable | None, weights: str | None = None
    ) -> Experience:
        """As `user_rows`, with their responses, and split into the rows of each part."""
        policies = self.user_rows(data, weights)
        return policies if data is None and claims is None else self.split(policies, claims)

    def split_if_claims(
        self, data: UserTable | None, claims: UserTable | None, weights: str | None = None
    ) -> Experience:
        """As `split_rows`, where one table that holds each policy's losses is enough."""
        if claims is None:
            return self.user_rows(data, weights)
        return self.split_rows(data, claims, weights)

    def with_user_rows(
        self, data: UserTable | None, claims: UserTable | None, weights: str | None = None
    ) -> Self:
        """The estimate holding a user's observed rows. Given none, it is this very estimate."""
        if data is None and claims is None:
            self._require_fitted_weights(weights)
            return self
        return self.with_rows(self.split_rows(data, claims, weights))


@dataclass(frozen=True, eq=False)
class Sampling:
    """A mixture's draws, the verdict on them, and the seed that they came from."""

    sample: Sample
    diagnostics: Diagnostics
    seed: int | None = None


@dataclass(frozen=True, eq=False)
class MixtureEstimate(Estimate, kinds=("fit", "posterior"), of=Description):
    """One mixture of experts with its parameters.

    Attributes:
        mode: The θ that was fitted or given. Draws' classes are matched to its own.
        other_modes: The next best θ that the search found.
        sampling: The draws, if it is not just a point.
    """

    layout: Layout
    mode: Array
    record: Record
    training: Training | None = None
    other_modes: tuple[Array, ...] = ()
    sampling: Sampling | None = None

    @classmethod
    def grow(cls, model: Model, experience: Experience, make: LeafMaker, path: Path) -> Estimate:
        assert isinstance(model, Description)
        return make(path, model, experience)

    def to_plain(self, group: str, arrays: Groups) -> Plain:
        arrays[group] = {"mode": (("entry",), self.mode)}
        own = arrays[group]
        if self.other_modes:
            own["other_modes"] = ("other_mode", "entry"), np.array(self.other_modes)
        plain: Plain = {"kind": "fit", "group": group, "record": self.record.to_plain()}
        plain |= layout_to_plain(self.layout)
        if self.sampling is None:
            return plain
        own["theta"] = ("chain", "draw", "entry"), self.theta
        for name, values in self.sampling.sample.statistics.items():
            own[name] = ("chain", "draw"), values
        diagnostics = asdict(self.diagnostics)
        return plain | {"kind": "posterior", "seed": self.sampling.seed, "diagnostics": diagnostics}

    @classmethod
    def from_plain(cls, plain: Plain, file: SavedFile) -> "MixtureEstimate":
        layout, places = layout_from_plain(plain, file)
        arrays = {}
        for name, (dimensions, values) in file.groups[plain["group"]].items():
            if "entry" in dimensions and values.shape[-1] != layout.size:
                raise ValueError("its parameters do not match its model")
            arrays[name] = values[..., places] if "entry" in dimensions else values
        mode = arrays.pop("mode")
        other_modes = tuple(arrays.pop("other_modes", ()))
        sampling = None
        if plain["kind"] == "posterior":
            sample = Sample(arrays.pop("theta"), statistics=arrays)
            sampling = Sampling(sample, Diagnostics.from_plain(plain["diagnostics"]), plain["seed"])
        return cls(layout, mode, Record.from_plain(plain["record"]), None, other_modes, sampling)

    @property
    def model(self) -> Description:
        return self.layout.model

    @property
    def parts(self) -> dict[str, Estimate]:
        return {}

    @property
    def theta(self) -> Array:
        """The draws, (chains, draws, entries). A point is one chain of one draw."""
        return self.sampling.sample.theta if self.sampling else self.mode[None, None]

    @cached_property
    def draws(self) -> Draws:
        chains, length, size = self.theta.shape
        member = MixtureDraws(self.theta.reshape(chains * length, size), self.layout)
        return Draws((member,), chains, point=self.sampling is None)

    @property
    def fitted_rows(self) -> Experience | None:
        return self.training.experience if self.training else None

    @property
    def diagnostics(self) -> Diagnostics:
        assert self.sampling
        return self.sampling.diagnostics

    @property
    def notes(self) -> tuple[str, ...]:
        return self.record.notes(", ".join(self.model.outcome_columns))

    def with_theta(self, theta: Array) -> Self:
        """The posterior with other draws, (chains, draws, entries), in place of its own."""
        assert self.sampling
        sample = replace(self.sampling.sample, theta=theta)
        return replace(self, sampling=replace(self.sampling, sample=sample))

    def responsibilities(self, frame: pd.DataFrame) -> Array:
        """Each row's posterior class probabilities at the mode, (classes, rows)."""
        history = ForecastRequest(given=self.model.outcomes)
        rows = DistinctRows.read(self.at_mode().draws, frame, history)
        return class_probabilities(rows).to_numpy().T

    def require_training(self) -> Training:
        """The rows that were fitted, as the likelihood reads them."""
        self.require_rows()
        assert self.training
        return self.training

    def with_rows(self, experience: Experience) -> Self:
        return replace(self, training=Training.read(self.layout, experience))

    def with_draws(self, pick: DrawPicker) -> Self:
        if self.sampling is None:
            return self
        sample = self.sampling.sample
        statistics = {name: pick(values) for name, values in sample.statistics.items()}
        picked = replace(sample, theta=pick(sample.theta), statistics=statistics)
        return replace(self, sampling=replace(self.sampling, sample=picked))

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        return self, self.require_rows() if rows is None else rows

    def leaves(self) -> dict[Path, "MixtureEstimate"]:
        return {(): self}

    def with_leaves(self, leaves: dict[Path, "MixtureEstimate"]) -> Estimate:
        return leaves[()]

    def branches(self, experience: Experience) -> Iterator["Branch"]:
        yield Branch((), self, experience, experience.owners(()))


@dataclass(frozen=True, eq=False)
class Branch:
    """A `leaf` with the `rows` that it reads, and each one's `owner` among the root's policies."""

    path: Path
    leaf: MixtureEstimate
    rows: Experience
    owner: Array
