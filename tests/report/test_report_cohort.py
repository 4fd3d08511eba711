"""The cohort table shows what a reviewer asks for, and no small count."""

import numpy as np
import pytest

from pairgee_spark.report.cohort import cohort_table, headline_counts, merge_rows
from tests.report.report_document import document, group, record, spread, steps


def table(*groups, **model):
    source = document(**model)
    source["cohort"]["groups"] = groups
    source["counts"]["subjects"] = sum(own["subjects"] for own in groups)
    source["counts"]["deaths"] = sum(own["deaths"] for own in groups)
    source["attrition"] = steps("episodes", 5_000)
    found = cohort_table(record(source))
    return found.columns, {row.label: list(row.cells) for row in found.rows}


def test_the_total_column_pools_the_groups():
    ages = np.random.default_rng(0).normal([[50], [70]], 10, (2, 100))
    groups = [
        group(str(i), 100, 30, 20, {"age": spread(100, own.mean(), own.std(ddof=1))})
        for i, own in enumerate(ages)
    ]
    columns, rows = table(*groups, death="event")
    assert columns == ["All", "0", "1"]
    assert rows["age, mean (SD)"][0] == f"{ages.mean():.1f} ({ages.std(ddof=1):.1f})"
    assert rows["New episodes in follow-up"] == ["60", "30", "30"]
    assert rows["Deaths in follow-up"] == ["40 (20%)", "20 (20%)", "20 (20%)"]


def test_a_small_group_is_merged_and_not_named():
    columns, rows = table(group("a", 100), group("b", 40), group("Zebra", 3, 2))
    assert (columns, rows["Subjects"]) == (["All", "a", "other"], ["143", "100", "43"])
    assert table(group("a", 100), group("Zebra", 3, 2))[0] == ["All"]


def test_a_small_cell_hides_every_group_that_would_give_it_back():
    _, rows = table(
        group("0", 100, deaths=3, numbers={"age": spread(98)}, ward={"a": 95, "b": 5}),
        group("1", 100, deaths=30, numbers={"age": spread(100)}, ward={"a": 50, "b": 50}),
        death="censor",
    )
    hidden = ["withheld"] * 2
    assert rows["Deaths in follow-up"] == ["33 (16%)", *hidden]
    assert (rows["a"], rows["b"]) == (["145 (72%)", *hidden], ["55 (28%)", *hidden])
    assert rows["missing"] == ["<11", *hidden]


def test_a_rare_value_of_two_hides_the_variable():
    _, rows = table(group("0", 100, ward={"a": 99, "b": 1}), group("1", 100, ward={"a": 100}))
    assert rows["ward"] == ["withheld"] * 3
    assert not {"a", "b"} & set(rows)


def test_merged_rows_cover_everyone_and_no_cell_is_small():
    random = np.random.default_rng(0)
    for _ in range(300):
        counts = random.integers(0, 40, (random.integers(1, 8), 3))
        merged = merge_rows(counts, 11, most=4)
        sums = np.array([counts[members].sum(axis=0) for members in merged])
        assert sums.sum(axis=0).tolist() == counts.sum(axis=0).tolist()
        assert len(merged) <= 4
        assert len(merged) == 1 or not ((sums > 0) & (sums < 11)).any()


@pytest.mark.parametrize(
    ("deaths", "expected"), [(78, "78"), (75, "68–77"), (40, "40"), (4, "<11")]
)
def test_the_deaths_agree_with_the_attrition_and_give_no_small_count_away(deaths, expected):
    source = document(death="event")
    source["attrition"] += steps("deaths", 78)
    source["counts"] |= {"deaths": deaths, "events": 333 + deaths}
    counts = headline_counts(record(source))
    assert (counts["New episodes"], counts["Deaths"]) == ("333", expected)


def test_the_episodes_do_not_give_a_small_removal_back():
    """Or adding those who began inside one would tell how many were merged."""
    source = document()
    source["attrition"] = steps("episodes", 400, 3)
    row = cohort_table(record(source)).rows[-1]
    assert list(row.cells) == ["326–335", "200–209", "130–139"]
