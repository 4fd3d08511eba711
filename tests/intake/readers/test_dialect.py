"""What a sample says about a file and its columns. No Spark."""

import re

import pytest

from pairgee_spark.config.inputs import Options
from pairgee_spark.errors import ConfigError, DataError
from pairgee_spark.intake.parsing import cells
from pairgee_spark.intake.parsing.dates import parse_format, time_style
from pairgee_spark.intake.readers.dialect import sniff

pytestmark = pytest.mark.core

TEXT = "id,site\n1,Genève\n2,Zürich\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(",", ";").encode(),
        TEXT.replace(",", "\t").encode(),
        TEXT.replace(",", " | ").encode(),
        ("sep=;\n" + TEXT.replace(",", ";")).encode(),
        ("Cohort, as exported; final\n\nID,4711\n" + TEXT + ",\n \n").encode(),
        TEXT.replace("site", "site,").encode(),
    ],
)
def test_ways_to_save_one_table(content):
    dialect, rows = sniff(content, True, Options(), ["ID", "Site"], "subjects")
    assert dialect.header == ("id", "site")
    assert rows == [["1", "Genève"], ["2", "Zürich"]]


def test_a_code_page_is_flagged_as_a_guess_unless_declared():
    content = "id,site\n1,Москва\n".encode("cp1251")
    assert sniff(content, True, Options(), ["id"], "t")[0].guessed_encoding
    dialect, rows = sniff(content, True, Options(encoding="windows-1251"), ["id"], "t")
    assert (dialect.guessed_encoding, rows) == (False, [["1", "Москва"]])


def test_a_sample_cut_inside_a_letter_is_still_utf8():
    dialect, rows = sniff(TEXT.encode()[:-6], False, Options(), ["id"], "t")
    assert (dialect.encoding, rows) == ("utf-8", [["1", "Genève"]])


def test_line_breaks_in_cells_are_noticed():
    assert sniff(b'id,note\n1,"a\nb"\n', True, Options(), ["id"], "t")[0].multiline


@pytest.mark.parametrize(
    ("values", "mark", "first"),
    [
        (["1,234", "2.5"], "point", 1234),
        (["1,234", "2,5"], "comma", 1.234),
        (["1.234,5"], "comma", 1234.5),
        (["1\u00a0234,5"], "comma", 1234.5),
        (["0,125"], "comma", 0.125),
        (["1,234", "12"], None, None),
    ],
)
def test_decimal_marks(values, mark, first):
    assert cells.decimal_mark(values) == mark
    assert cells.to_float(values[0], mark) == first


def style(values, neighbours=(), date_format=None):
    return time_style(values, neighbours, date_format, "point", "episodes", "admitted")


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (["20200131", "99991231"], "compact"),
        (["2.0200131E7"], "compact"),
        (["20201399"], "number"),
        (["12", "1e3", "oops"], "number"),
        ([], "empty"),
    ],
)
def test_numbers_and_compact_dates(values, kind):
    assert style(values).kind == kind


def test_another_column_can_put_the_day_first():
    assert style(["03/04/2020"], ["13/04/2020"]).spellings[0].order == "dmy"
    assert style(["03/04/2020"], ["04/13/2020"]).spellings[0].order == "mdy"


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["03/04/2020"], "ambiguous"),
        (["13/04/20"], "two-digit years"),
        (["13-Apr-20"], "two-digit years"),
    ],
)
def test_ambiguous_dates_name_the_key(values, cause):
    with pytest.raises(DataError, match=f"'admitted' .*{cause}.*episodes.date_format"):
        style(values)


def test_dates_in_both_orders_get_no_advice_to_choose_one():
    with pytest.raises(DataError, match=r"'admitted' .*day first in some rows.*yyyy-MM-dd") as both:
        style(["13/04/2020", "04/13/2020"])
    assert "date_format" not in str(both.value)


@pytest.mark.parametrize(
    ("date_format", "text", "order"),
    [
        ("dd/MM/yyyy HH:mm", "03/04/2020 10:15", "dmy"),
        ("%m/%d/%y", "3/4/20", "mdy"),
        ("DD.MM.YYYY", "03.04.2020", "dmy"),
        ("ddMMMyy", "03APR20", "dmy"),
        ("yyyy-MM-dd'T'HH:mm:ss", "2020-04-03T10:15:00", "ymd"),
    ],
)
def test_declared_formats(date_format, text, order):
    spelling = parse_format(date_format, "episodes")
    assert spelling.order == order
    assert re.fullmatch(spelling.pattern, text)


def test_a_format_without_a_day_is_refused():
    with pytest.raises(ConfigError, match="must name the day, the month and the year"):
        parse_format("MM/yyyy", "episodes")
