"""Cells that are not what they seem, judged without Spark."""

import pytest

from pairgee_spark.errors import DataError
from pairgee_spark.intake.parsing import dates, origins
from pairgee_spark.intake.parsing.lookalikes import refuse_lookalikes
from pairgee_spark.intake.parsing.mentions import mentions


def judge(values, date_format=None):
    style = dates.time_style(values, (), date_format, "point", "subjects", "when")
    refuse_lookalikes(values, style, "subjects", "when", is_death=True)
    return style.kind


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["20210104123059", "20211231000000"], "date_format: yyyyMMddHHmmss"),
        (["202101041230.0", "202112310000.0"], r"date_format: yyyyMMddHHmm\."),
        (["2021010412", "2021123100"], r"date_format: yyyyMMddHH\."),
        (["202104", "199912"], "a year and a month"),
        (["2021-04", "1999-12"], "a year and a month"),
        (["Apr 2021", "04/2021"], "a year and a month"),
        (["TRUE", "FALSE"], "subjects.died"),
        (["Y", "N", "N"], "subjects.died"),
        (["Alive", "Dead"], "subjects.died"),
        (["2021-11-01", "2021-01-02 00:00:00", "1/18/2021", "2/25/2021"], "day and month swapped"),
    ],
)
def test_refused(values, words):
    with pytest.raises(DataError, match=f"'when'.*{words}"):
        judge(values)


def test_a_declared_order_does_not_mend_swapped_cells():
    with pytest.raises(DataError, match="swapped"):
        judge(["2021-11-01", "2021-01-02", "18/01/2021", "25/01/2021"], "dd/MM/yyyy")


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (["202104", "86400", "250000"], "number"),
        (["2021-11-21", "2021-01-02", "18/01/2021", "25/01/2021"], "text"),
        (["2021-11-01", "2021-01-02", "18/01/2021", "05/01/2021"], "text"),
    ],
)
def test_accepted(values, kind):
    assert judge(values) == kind


@pytest.mark.parametrize(
    ("count", "name"),
    # 2021-07-01 in each program
    [
        (18_809, "r"),
        (22_462, "sas"),
        (44_378, "excel"),
        (1_625_097_600, "unix_seconds"),
        (1_625_097_600_000, "unix_milliseconds"),
        (1_940_716_800, "sas_datetime"),
        (13_844_476_800, "spss"),
    ],
)
def test_the_origin_nearest_to_time_zero_comes_first(count, name):
    first, years = next(iter(origins.likely_years(count, count, 2020).items()))
    assert (first, years[0]) == (name, pytest.approx(2021.5, abs=0.01))


@pytest.mark.parametrize(
    ("condition", "uses"),
    [
        ("dx NOT LIKE '25%' AND dx > 100", ["text", "other"]),
        ("substr(`DX`, 1, 3) = '250' OR left(site, dx) = 'a'", ["text", "other"]),
        ("length(trim(coalesce(dx, ''))) = 5", ["text"]),
        ("(dx) RLIKE '^2' OR CAST(dx AS STRING) = 1 OR 'V' || dx = 'V1'", ["text"] * 3),
        ("dx IN ('345.10') OR '345.1' = dx OR dx NOT IN (1, 2)", ["quoted", "quoted", "equated"]),
        ("round(dx) > 1 AND coalesce(dx, 0) < 9 AND site = 'dx LIKE'", ["other", "other"]),
    ],
)
def test_how_a_condition_uses_a_column(condition, uses):
    assert [m.use for m in mentions(condition) if m.name.lower() == "dx"] == uses
