"""The multiplicative tables closest to a result's log premiums, by exposure."""

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import require_columns
from bayesmoe.errors import already_checked, require_count
from bayesmoe.forecast.row_losses import Evaluation
from bayesmoe.forecast.summary import Summary
from bayesmoe.pricing.policies import Policies
from bayesmoe.pricing.projection import PlacedTable, Projection, sum_of_squares
from bayesmoe.pricing.structure import ChosenBands, choose_structure
from bayesmoe.tariff.factors import table_index, table_name
from bayesmoe.tariff.tariff import Tariff

#: Log premiums with a variance below this differ only by rounding.
_NO_VARIANCE = 1e-18


def distil(book: Policies, bands: ChosenBands, pairs: int, interval: float) -> Tariff:
    """The tariff of a book, with the book's total premium. `Fit.tariff` documents the arguments."""
    require_count("`pairs`", pairs, least=0)
    require_columns(book.frame, book.model.rating_factors)
    summary = Summary(point=False, interval=interval)
    total_premium = book.counts @ book.premiums
    with already_checked():  # the premiums have warned
        structure = choose_structure(book, bands, pairs)
        projection = Projection(structure.tables, structure.frame, structure.weights)
        rates = book.forecast(book.draws, annual=True, frame=structure.frame).means()
    draws, model_logs = _project_draws(book, rates, projection)

    policies = slice(len(book.frame))  # the rows after them are probes
    tariff_logs = (projection.design @ draws.mean(0))[policies]
    fidelity = _fidelity(model_logs[policies], tariff_logs, book.exposure)
    draws[:, -1] += np.log(total_premium / (book.exposure @ np.exp(tariff_logs)))

    multipliers = np.exp(summary(draws))
    if book.draws.point:
        multipliers[1:] = np.nan
    tables = {}
    factors = {}
    for table in projection.tables:
        name = table_name(table.sides)
        tables[name] = _relativities(table, multipliers[:, table.entries], book.exposure)
        factors[name] = table.sides
    base, lower, upper = multipliers[:, -1].tolist()
    return Tariff(base, tables, fidelity, (lower, upper), book.title, factors, book.exposure_column)


def _project_draws(
    book: Policies, rates: Evaluation, projection: Projection
) -> tuple[Array, Array]:
    """The coefficients under each draw, (draws, coefficients), and each row's mean log rate.

    The rates come in chunks of distinct rows, so that rows × draws are never held at once.
    """
    rows = rates.rows
    count = len(rows.labels)
    of_distinct = (rows.membership(np.arange(count), count) @ projection.weighted_design).tocsr()

    def project(span: slice) -> tuple[Array, Array]:
        values = rates.of_chunk(span)[:, 0]
        # This is 0 for a row that any draw prices at 0 or less, and infinite if any draw is.
        worst = values.max(0) * (values.min(0) > 0)
        book.require_positive(worst, rows.labels[rows.first[span]])
        logs = np.log(values)
        return logs @ of_distinct[span], logs.mean(0)

    sums = np.zeros((len(rates.draws), of_distinct.shape[1]))
    mean_logs = []
    for chunk_sums, chunk_means in rows.chunks(project, rates.chunk_size, "Fitting the tariff"):
        sums += chunk_sums
        mean_logs.append(chunk_means)
    return projection.solve(sums), rows.by_row(np.concatenate(mean_logs))


def _fidelity(model_logs: Array, tariff_logs: Array, exposure: Array) -> float:
    """The share of the variance of the model's log rates that the tariff's hold."""
    variation = sum_of_squares(model_logs, exposure)
    if variation > _NO_VARIANCE * exposure.sum():
        return float(1 - sum_of_squares(model_logs - tariff_logs, exposure) / variation)
    return 1.0


def _relativities(table: PlacedTable, multipliers: Array, exposure: Array) -> pd.DataFrame:
    """A table as a tariff holds it, from its estimates and bounds, (3, rows).

    `exposure` is that of the policies, without the probes.
    """
    relativity, lower, upper = multipliers
    by_row = np.bincount(table.rows[: len(exposure)], exposure, table.size)
    columns = {"relativity": relativity, "lower": lower, "upper": upper, "exposure": by_row}
    return pd.DataFrame(columns, table_index(table.sides))
