"""Which tables a tariff has, and their rows. They are chosen from the premiums at the mode."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from math import prod

import numpy as np

from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.errors import require_choice
from bayesmoe.formulas.expressions import expression
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.margins import Projection, sum_of_squares
from bayesmoe.ratemaking.pricing.model_terms import ModelTerms
from bayesmoe.ratemaking.pricing.policies import Policies, Prober
from bayesmoe.ratemaking.pricing.rating_columns import TINY, RatingColumn, UserCuts, merged
from bayesmoe.ratemaking.pricing.reading_off import EXACTLY, ROUGHLY, TableReader
from bayesmoe.tariffs.schedule import Multiplier, PerilSchedule
from bayesmoe.tariffs.tables import Quotes, Table, TableLayout

#: For any column of numbers or dates, where the user wants its bands to begin.
type ChosenBands = Mapping[str, UserCuts]

_USUAL_PAIRS = 5  # two-way tables that a committee can read, of a model that is not log-linear
_MOST_ROWS = 100_000  # of a crossed table, each of which costs a forecast
_TESTED_POLICIES = 5000  # a sample that bounds the time of checking and ranking tables
# Shares of the variance of the log premium. One factor, such as the sum insured, may give a book
# any variance, which makes no other matter less. So it counts as at most this.
_LARGEST_VARIANCE = 0.4
_BANDING_LOSS = 3e-4  # that joining the bands of one number may lose
_WORTH_A_TABLE = 1e-3  # that a two-way table must explain


@dataclass(frozen=True, eq=False)
class Structure:
    """A tariff's tables, as the `reader` read them off the mode.

    Attributes:
        is_exact: Whether they are the model at its mode, and so need no fitting there.
        directions: For each table that must stay monotone, 1 if it rises and −1 if it falls.
    """

    reader: TableReader
    schedule: PerilSchedule
    is_exact: bool
    directions: dict[str, int]

    @property
    def layouts(self) -> list[TableLayout]:
        return [table.layout for table in self.schedule.tables]


def choose_structure(book: Policies, bands: ChosenBands, pairs: int | None) -> Structure:
    """The model's own tables if it is log-linear, and otherwise those that come closest to it."""
    terms = ModelTerms(book.estimate)
    reader = _reader_of(book, terms)
    for name in bands:
        require_choice("rating factor", name, reader.columns)
    read_off = reader.schedule(_own_layouts(reader, terms), is_log_linear=True)
    is_log_linear = _holds_model(read_off, reader.prober)
    if bands or not is_log_linear:
        banded = {
            name: reader.columns[name].banded(cuts, reader.prober) for name, cuts in bands.items()
        }
        reader = replace(reader, columns={**reader.columns, **banded})
        read_off = reader.schedule(_own_layouts(reader, terms), is_log_linear)

    tables = [table for table in read_off.tables if not _is_idle(table, terms)]
    plain = [table for table in tables if not table.layout.is_crossed]
    crossed = [table for table in tables if table.layout.is_crossed]
    directions = _directions(plain, crossed, terms)
    if not is_log_linear:
        candidates = _candidate_pairs(plain, crossed, reader, directions)
        layouts = _closest(plain, candidates, reader, _USUAL_PAIRS if pairs is None else pairs)
        curved = {table.name for table in plain if table.curve}  # the others' bands were joined
        columns = {
            name: replace(each, is_curved=name in curved) for name, each in reader.columns.items()
        }
        reader = replace(reader, columns=columns)
        return Structure(reader, reader.schedule(layouts, is_log_linear), False, directions)
    chosen = [table.layout for table in _strongest(crossed, book, pairs)]
    layouts = [_joined_where_equal(table, reader, chosen) for table in plain] + chosen
    is_exact = not bands and len(chosen) == len(crossed)
    return Structure(reader, reader.schedule(layouts, is_log_linear), is_exact, directions)


def _reader_of(book: Policies, terms: ModelTerms) -> TableReader:
    """With the most usual value of everything as its reference, but a new child of any parent."""
    multipliers = []
    for offset in terms.offsets(book.target):
        quantities = {
            name: terms.quantity(name) or Quantity() for name in expression(offset).columns
        }
        multipliers.append(Multiplier(offset, quantities))
    prober = Prober.of(book, tuple(multipliers))
    names = dict.fromkeys([*book.rating_factors, *book.cover.columns])
    columns = {name: RatingColumn.of(name, terms, prober) for name in names}

    children = {name for rows in _nested_layouts(columns, terms) for name in rows.columns[1:]}
    usual = {}
    for name, column in columns.items():
        row = -1 if name in children else int(column.exposure[: column.factor.listed].argmax())
        usual[name] = column.as_column(column.typical[[row]])
    return TableReader(columns, prober.around(usual))


def _nested_layouts(columns: Mapping[str, RatingColumn], terms: ModelTerms) -> list[TableLayout]:
    """A table for each depth of nesting: the fitted children, and a default under each parent."""
    paths: dict[tuple[str, ...], set[tuple[int, ...]]] = {}
    for axis in terms.nestings:
        factors = [columns[name].factor for name in axis.factors]
        if not all(factor.other for factor in factors):
            continue
        rows = [
            [*(factor.lookup.position(level) for level in levels), factor.listed]
            for factor, levels in zip(factors, axis.levels)
        ]  # a missing value's position, −1, takes the last
        all_others = tuple(len(factor) - 1 for factor in factors)
        found = paths.setdefault(tuple(axis.factors), {all_others})
        for path in axis.paths:
            *parents, child = (of_factor[position] for of_factor, position in zip(rows, path))
            found |= {(*parents, child), (*parents, len(factors[-1]) - 1)}
    return [
        TableLayout(tuple(columns[name].factor for name in names), sorted(map(list, found)))
        for names, found in paths.items()
    ]


def _own_layouts(reader: TableReader, terms: ModelTerms) -> list[TableLayout]:
    """A table for each column, and for each set of them that a term reads together."""
    columns = reader.columns
    nested = _nested_layouts(columns, terms)
    children = {name for rows in nested for name in rows.columns[1:] if terms.needs_parent(name)}
    layouts = [
        TableLayout((column.factor,)) for name, column in columns.items() if name not in children
    ]
    for crossing in terms.crossings():
        sides = tuple(columns[name].side_of(crossing) for name in crossing.columns)
        if prod(map(len, sides)) <= _MOST_ROWS:
            layouts.append(TableLayout(sides))
    return sorted([*layouts, *nested], key=lambda rows: len(rows.factors))


def _holds_model(schedule: PerilSchedule, prober: Prober) -> bool:
    """Whether tables give the mode's rates to some policies, as closely as a spline's allow."""
    frame = prober.book.sample(_TESTED_POLICIES).frame
    model = prober.logs(frame)[0] + prober.offsets(frame)
    return bool(np.all(np.abs(np.log(schedule.rates(frame)) - model) <= ROUGHLY))


def _is_idle(table: Table, terms: ModelTerms) -> bool:
    """Whether a table does nothing, and is not needed to check its column either."""
    is_flat = table.curve is None and np.ptp(np.log(table.relativities)) <= EXACTLY
    is_of_offset = len(table.factors) == 1 and terms.is_only_offset(table.name)
    return is_flat and (table.layout.is_crossed or is_of_offset)


def _directions(plain: list[Table], crossed: list[Table], terms: ModelTerms) -> dict[str, int]:
    """Which way each column goes that a monotone term reads, unless another term turns it back."""
    in_pairs = {name for table in crossed for name in table.layout.columns}
    directions = {}
    for table in plain:
        is_monotone = terms.is_monotone(table.name) and table.name not in in_pairs
        if is_monotone and table.factors[0].is_banded:
            steps = np.diff(np.log(table.relativities[: table.factors[0].listed]))
            for sign in (1, -1):
                if np.all(sign * steps >= -EXACTLY) and np.any(steps):
                    directions[table.name] = sign
    return directions


def _strongest(tables: list[Table], book: Policies, most: int | None) -> list[Table]:
    """At most `most` tables, whose log relativities vary most over a book, in their order."""
    if most is None or len(tables) <= most:
        return tables
    sample = book.sample(_TESTED_POLICIES)
    quotes = Quotes(sample.frame)
    strengths = []
    for table in tables:
        logs = np.log(table.of_quotes(quotes))
        one_way = [TableLayout((factor,)) for factor in table.factors]
        main_effects = Projection(one_way, quotes, sample.exposure)
        strengths.append(sum_of_squares(main_effects.residuals(logs), sample.exposure))
    return [tables[position] for position in np.sort(np.argsort(strengths)[::-1][:most])]


def _cuts_in(layouts: list[TableLayout], name: str) -> set[float]:
    """A column's cuts in some tables."""
    factors = [factor for rows in layouts for factor in rows.factors if factor.column == name]
    return {cut for factor in factors for cut in factor.cuts}


def _joined_where_equal(
    table: Table, reader: TableReader, crossed: list[TableLayout]
) -> TableLayout:
    """A table's rows, with each run of equal bands as one. The crossed tables' cuts all stay."""
    factor = table.factors[0]
    column = reader.columns[factor.column]
    if not factor.is_banded or column.is_given:
        return table.layout
    kept = _cuts_in(crossed, factor.column)
    is_step = np.abs(np.diff(np.log(table.relativities[: factor.listed]))) > EXACTLY
    cuts = [cut for cut, step in zip(factor.cuts, is_step) if step or table.curve or cut in kept]
    return TableLayout((column.with_cuts(cuts),))


def _candidate_pairs(
    plain: list[Table], crossed: list[Table], reader: TableReader, directions: dict[str, int]
) -> list[TableLayout]:
    """The model's own crossed tables, and a coarse one for each other two columns."""
    of_terms = {frozenset(table.layout.columns): table.layout for table in crossed}
    names = [
        table.name for table in plain if len(table.factors) == 1 and table.name not in directions
    ]
    coarse = {name: reader.columns[name].coarse() for name in names}
    others = [pair for pair in combinations(names, 2) if frozenset(pair) not in of_terms]
    return [
        *of_terms.values(),
        *(TableLayout((coarse[first], coarse[second])) for first, second in others),
    ]


def _closest(
    plain: list[Table], candidates: list[TableLayout], reader: TableReader, pairs: int
) -> list[TableLayout]:
    """The plain tables with like bands joined, and the candidates that explain most of the rest."""
    book = reader.prober.book
    quotes = Quotes(book.frame)
    logs = reader.prober.logs(book.frame)[0]
    premiums = book.exposure * np.exp(logs + reader.prober.offsets(book.frame))
    weights = book.exposure / book.exposure.sum() + premiums / premiums.sum()  # both matter
    variation = min(sum_of_squares(logs, weights), _LARGEST_VARIANCE * weights.sum())
    left = logs - sum(np.log(table.of_quotes(quotes)) for table in plain)
    projection = Projection([table.layout for table in plain], quotes, weights)
    *shifts, _ = projection.by_table(projection.coefficients(left))
    residuals = projection.residuals(left)
    chosen = _best_pairs(candidates, quotes, residuals, weights, _WORTH_A_TABLE * variation, pairs)

    layouts = []
    for table, shift in zip(plain, shifts):
        factor = table.factors[0]
        column = reader.columns[factor.column]
        if not factor.is_banded or column.is_given:
            layouts.append(table.layout)
            continue
        cuts = factor.cuts
        if not table.curve:
            effects = np.log(table.relativities) + shift
            by_band = np.bincount(table.layout.rows(quotes), weights, len(factor))
            kept = _cuts_in(chosen, factor.column)
            cuts = merged(cuts, effects, by_band, _BANDING_LOSS * variation, kept)
        layouts.append(TableLayout((column.with_cuts(cuts),)))
    return sorted(layouts + chosen, key=lambda rows: len(rows.factors))


def _best_pairs(
    candidates: list[TableLayout],
    quotes: Quotes,
    residuals: Array,
    weights: Array,
    least_gain: float,
    most: int,
) -> list[TableLayout]:
    """The tables that explain most of the `residuals`, each after those before it.

    A table's gain is the fall in the weighted sum of squares, and must exceed `least_gain`.
    """

    def fitted(rows: TableLayout, residuals: Array) -> tuple[float, Array]:
        """A table's gain, and its effect on each policy."""
        cells = rows.rows(quotes)
        sums = np.bincount(cells, weights * residuals)
        means = sums / (np.bincount(cells, weights) + TINY)
        return float(sums @ means), means[cells]

    gains = {rows: fitted(rows, residuals)[0] for rows in candidates if most}
    chosen: list[TableLayout] = []
    # A gain mostly falls as tables are chosen, so only the highest needs a second look.
    while len(chosen) < most and gains and max(gains.values()) > least_gain:
        best = max(gains, key=gains.__getitem__)
        gains[best], effects = fitted(best, residuals)
        if gains[best] >= max(gains.values()) and gains[best] > least_gain:
            del gains[best]
            chosen.append(best)
            residuals = residuals - effects
    return chosen
