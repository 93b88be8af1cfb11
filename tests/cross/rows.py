"""Rows drawn from a composed model, by its plain version."""

import numpy as np
import pandas as pd


def drawn_rows(case, count, seed=0):
    """Drawn by inverting the plain versions."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.choice([-1.0, -0.3, 0.4, 1.0], count)
            + (case.beside == "covariate") * rng.normal(0, 0.5, count).round(1),
            "g": rng.choice(list("abc"), count),
            "o": rng.choice([-0.2, 0.1], count),
            "years": rng.choice([0.5, 1.0], count),
            "floor": rng.choice([0.0, 1.0 if case.discrete else 0.3 * case.size], count)
            - 1e4 * (case.expert == "normal") * rng.integers(2, size=count),
            "w": rng.integers(1, 4, count) if case.weights else 1,
        }
    )
    frame["floor"] = np.where(
        (frame["floor"] == 0) & (case.expert != "normal"), -np.inf, frame["floor"]
    )
    frame["t"] = frame["g"].map("abc".index)
    classes, y = np.zeros(count, int), np.zeros(count)
    for _, group in frame.groupby(["x", "g", "o", "years", "floor"]):
        row = next(group.itertuples())
        parts = [case.plain(row, j) for j in range(case.classes)]
        seen = case.seen(row, parts)
        chances = case.gate(row) * (1.0 if case.beside == "count" else seen)
        classes[group.index] = rng.choice(case.classes, len(group), p=chances / chances.sum())
        grid = (
            np.arange(3000.0)
            if case.discrete
            else np.r_[0.0, case.size * np.geomspace(1e-4, 3e3, 600)]
        )
        grid = (
            case.size * np.linspace(-6, 30, 2000)
            if case.expert == "normal"
            else np.union1d(grid, [case.threshold])
        )
        for j in np.unique(classes[group.index]):
            at, levels = group.index[classes[group.index] == j], parts[j].cdf(grid)
            chance = 1 - seen[j] * rng.uniform(1e-6, 1, len(at))
            y[at] = (
                grid[np.searchsorted(levels, chance)]
                if case.discrete
                else np.interp(chance, levels, grid)
            )
    y = np.maximum(y, frame["floor"]) if case.truncation else y
    rough = (rng.random(count) < 0.2) & bool(case.censoring)
    step, right = np.ceil(case.size / 2), case.censoring == "right"
    limit = case.size * rng.choice([2, 8], count)
    capped = rough & right & (y >= limit)
    banded = rough & (not right) & (y > 0)
    low = np.where(
        capped,
        limit,
        np.where(banded, np.floor(y / step) * step + 1e-3 * (not case.discrete), y),
    )
    frame = frame.assign(
        y=np.minimum(low, y),
        capped=capped,
        top=np.where(capped, np.inf, np.where(banded, low + step, y)),
    )
    pair = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], count)
    frame = frame.assign(
        u=pair[:, 0] + 2 * classes, v=pair[:, 1] - 2 * classes, n=rng.poisson(1.0 + classes)
    )
    gone = (rng.random(count) < 0.1 * case.missing) | ((frame["n"] == 0) & (case.beside == "count"))
    frame.loc[gone, ["y", "top"]] = np.nan
    frame.loc[rng.random(count) < 0.1 * case.missing, "v"] = np.nan
    return frame
