"""A row that could be a policy is one, and a row that could not is a total if it adds up."""

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm


def read(frame, tmp_path):
    frame.to_csv(tmp_path / "book.csv", index=False)
    return bm.read_table(tmp_path / "book.csv")


def book(rows, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "id": np.arange(rows) + 1000,
        "zone": np.sort(rng.choice(["North", "South"], rows)),
        "paid": rng.gamma(2, 500, rows).round(2),
    }
    return pd.DataFrame(columns)


def total(rows, **labels):
    return pd.DataFrame([{"paid": rows["paid"].sum().round(2), **labels}])


@pytest.mark.parametrize("identity", [["id"], ["zone"], ["id", "zone"]])
def test_a_policy_that_equals_the_sum_stays(identity, tmp_path):
    rows = book(300)
    rows = pd.concat([rows, total(rows, id=1300, zone="South")])[[*identity, "paid"]]
    assert len(read(rows, tmp_path)) == 301


@pytest.mark.parametrize("identity", [[], ["id"], ["zone"], ["id", "zone"]])
def test_chance_makes_no_total(identity, tmp_path):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows = book(200, seed)[identity]
        scores = rng.normal(size=(200, 3))
        shares = rng.exponential(0.1, (200, 150))
        numbers = pd.DataFrame(np.hstack([scores - scores.mean(0), shares]).round(2))
        with_gaps = numbers.mask(rng.random(numbers.shape) < 0.02).add_prefix("x")
        assert len(read(rows.join(with_gaps), tmp_path)) == 200


@pytest.mark.parametrize("labels", [{}, {"id": "Total"}, {"zone": "All"}, {"id": "Total 2024"}])
@pytest.mark.parametrize("rows", [3, 5000])
def test_a_grand_total_goes(labels, rows, tmp_path):
    with pytest.warns(bm.DataWarning, match=rf"as totals.*1 row \(first: row {rows + 2}\)"):
        found = read(pd.concat([book(rows), total(book(rows), **labels)]), tmp_path)
    pd.testing.assert_frame_equal(found, book(rows), check_dtype=False)


def test_a_total_on_top_goes(tmp_path):
    rows = pd.concat([total(book(50), id="Total"), book(50)])[list(book(50))]
    with pytest.warns(bm.DataWarning, match="first: row 2"):
        pd.testing.assert_frame_equal(read(rows, tmp_path), book(50))


def test_totals_in_doubt_are_asked_about(tmp_path):
    rows = book(300)
    north = rows[rows["zone"] == "North"]
    with pytest.raises(bm.DataError, match="adds up the rows above it, but has a level"):
        read(pd.concat([north, total(north, zone="North"), rows[len(north) :]]), tmp_path)
    with pytest.raises(bm.DataError, match="row 301, 'Total', looks like a summary"):
        read(pd.concat([rows[1:], total(rows, id="Total")]), tmp_path)


def cells():
    """Sums by region and band, as in a pivot table."""
    index = pd.MultiIndex.from_product(
        [["East", "North", "West"], ["18-25", "26-40", "41-60", "61+"]], names=["region", "age"]
    )
    return pd.DataFrame({"paid": book(12)["paid"].to_numpy()}, index).reset_index()


@pytest.mark.parametrize("label", ["Total", None])
@pytest.mark.parametrize("place", ["above", "below", "at the end"])
@pytest.mark.parametrize("grand", [False, True])
def test_a_pivot_tables_subtotals_go(label, place, grand, tmp_path):
    groups = [
        (rows, total(rows, region=name, age=label)) for name, rows in cells().groupby("region")
    ]
    parts = [part for group in groups for part in group[:: -1 if place == "above" else 1]]
    if place == "at the end":
        parts = parts[::2] + parts[1::2]
    if grand:
        parts.append(total(cells(), region="Grand Total"))
    with pytest.warns(bm.DataWarning, match=f"as totals.*: {3 + grand} rows"):
        pd.testing.assert_frame_equal(read(pd.concat(parts)[list(cells())], tmp_path), cells())


def test_a_count_is_no_key_and_an_average_is_no_policy(tmp_path):
    with pytest.warns(bm.DataWarning, match="as totals"):
        assert len(read(pd.concat([book(30), total(book(30), id=30, zone="All")]), tmp_path)) == 30
    average = pd.DataFrame([{"zone": "Average", "paid": book(30)["paid"].mean()}])
    with pytest.raises(bm.DataError, match="'Average', looks like a summary"):
        read(pd.concat([book(30), average]), tmp_path)


def test_a_cover_may_be_called_total(tmp_path):
    rows = book(40).assign(zone=np.resize(["Partial", "Partial", "Total"], 40))
    assert len(read(rows[["zone", "paid"]][:39], tmp_path)) == 39
