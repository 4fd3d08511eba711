"""Spark's reading of files and cells, many cases to an action."""

import gzip
from datetime import datetime, timedelta

import pytest

from pairgee_spark.config.inputs import Source
from pairgee_spark.intake.parsing.parser import Parser
from pairgee_spark.intake.readers.opening import open_table

UNREADABLE = "unreadable"
TIMES = {
    "2020-01-31": "2020-01-31",
    "2020-01-31 14:15:16": "2020-01-31 14:15:16",
    "2020-01-31T14:15:16.25": "2020-01-31 14:15:16.250",
    "2020-01-31T14:15:16Z": "2020-01-31 14:15:16",
    "2020-01-31 14:15:16+0530": "2020-01-31 08:45:16",
    "2020-01-31 14:15:16 UTC": "2020-01-31 14:15:16",
    "2020-01-31T14:15-01:00": "2020-01-31 15:15",
    "1500-03-01": "1500-03-01",
    "2020/1/31": "2020-01-31",
    "20200131": "2020-01-31",
    "31JAN2020": "2020-01-31",
    "31JAN2020:14:15:16": "2020-01-31 14:15:16",
    "1-Sept-2020": "2020-09-01",
    "December 3, 2020": "2020-12-03",
    "1/31/2020 2:15 PM": "2020-01-31 14:15",
    "1/2/2020 12:15:00 am": "2020-01-02 00:15",
    " NULL ": None,
    "2021-02-29": UNREADABLE,
    "2020-01-31 25:00:00": UNREADABLE,
    "2020-01-31 or so": UNREADABLE,
    "31 Foo 2020": UNREADABLE,
    "2020": UNREADABLE,
    "2020-01": UNREADABLE,
    "14:15:16": UNREADABLE,
}


def parsed(spark, folder, cells, method, *arguments, **options):
    path = folder / "cells.csv"
    path.write_text(
        "id,cell\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells)), "utf-8"
    )
    table = open_table(spark, "subjects", Source(path=str(path), id="id", **options))
    parser = Parser(table, None)
    value = getattr(parser, method)("c1", *arguments)
    rows = parser.apply(table.frame).selectExpr(value.sql, value.unreadable).collect()
    return {
        cell: UNREADABLE if bad else found for cell, (found, bad) in zip(cells, rows, strict=True)
    }


def micros(text):
    if not isinstance(text, str) or text == UNREADABLE:
        return text
    return (datetime.fromisoformat(text) - datetime(1970, 1, 1)) // timedelta(microseconds=1)


@pytest.mark.parametrize(
    ("date_format", "times"),
    [
        pytest.param(None, TIMES, marks=pytest.mark.core),
        (None, {"20200131": "2020-01-31", "20200229.0": "2020-02-29", "20200230": UNREADABLE}),
        ("dd/MM/yy", {"03/04/20": "2020-04-03", "03/04/69 9:30": "1969-04-03 09:30"}),
        ("excel", {"43861": "2020-01-31", "43861.59375": "2020-01-31 14:15"}),
        ("sas", {"0": "1960-01-01", "21945": "2020-01-31"}),
        ("r", {"18292": "2020-01-31", "1e300": UNREADABLE}),
        ("unix_milliseconds", {"1580480116250": "2020-01-31 14:15:16.250"}),
        ("spss", {"13799808000": "2020-01-31"}),
        (
            "yyyyMMddHHmmss",
            {
                "20200131141516": "2020-01-31 14:15:16",
                "202001311415.0": "2020-01-31 14:15",
                "2020013114": "2020-01-31 14:00",
                "20200131T141516.25+0100": "2020-01-31 13:15:16.250",
                "20200131": "2020-01-31",
                "202001312515": UNREADABLE,
            },
        ),
        (
            None,
            {"5 days": 5, "1 days 12:00:00": 1.5, "-1 days +18:00:00": -0.25, "36 hours": 1.5},
        ),
    ],
)
def test_times(spark, tmp_path, date_format, times):
    found = parsed(spark, tmp_path, times, "time", date_format=date_format)
    assert found == {cell: micros(text) for cell, text in times.items()}


@pytest.mark.parametrize(
    "numbers",
    [
        {"1.5": 1.5, "-.5": -0.5, "5.": 5, "1e3": 1000, "1,234.5": 1234.5, ".": None, "NaN": None}
        | dict.fromkeys(["1d", "Infinity", "1e999", "<5", "1,5", "#DIV/0!"], UNREADABLE),
        {"1,5": 1.5, "1.234,5": 1234.5, "1\u00a0234,5": 1234.5, "12": 12, "1.5": UNREADABLE},
    ],
)
def test_numbers(spark, tmp_path, numbers):
    assert parsed(spark, tmp_path, numbers, "number") == numbers


def test_ids_in_exponent_form(spark, tmp_path):
    ids = {str(i): str(i) for i in range(20)} | {"1e+05": "100000", "3e+09": "3000000000"}
    ids |= dict.fromkeys(["1E+05", "1e+17", "1E5", "1.5e+07", "12.5E3", "1,2E+11"], UNREADABLE)
    assert parsed(spark, tmp_path, ids, "identifier", False) == ids
    hexadecimal = {text: text for text in ("12E45", "0A1F2", "1e5", "123", "456", "789", "1")}
    assert parsed(spark, tmp_path, hexadecimal, "identifier", False) == hexadecimal


@pytest.mark.core
def test_files_saved_in_different_ways_make_one_table(spark, tmp_path):
    text = 'id,note\n007,"5 € a ""day"", net"\n'
    contents = {
        "bom.csv": text.encode("utf-8-sig"),
        "utf16.csv": text.replace("\n", "\r\n").encode("utf-16"),
        "windows.csv": text.encode("cp1252"),
        "mac.CSV": text.replace("\n", "\r").encode(),
        "titled.csv": ("Extract of 2020\n\nrows,1\n" + text).encode("utf-8-sig"),
        "packed.csv.gz": gzip.compress(text.encode()),
        "reordered.tsv": 'NOTE \tmore\t ID\n5 € a "day", net\t\t 007 \n'.encode(),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    table = open_table(spark, "subjects", Source(path=str(tmp_path), id="id"))
    assert table.names == ["id", "note"]
    expected = ("007", '5 € a "day", net', False, False)
    assert list(map(tuple, table.frame.collect())) == [expected] * len(contents)
    assert "cp1252" in table.assumptions[0]


def test_a_double_byte_code_page_and_a_line_break(spark, tmp_path):
    (tmp_path / "s.csv").write_bytes('id,site\n1,表示\n2,"東\n京"\n'.encode("cp932"))
    source = Source(path=str(tmp_path / "s.csv"), id="id", encoding="cp932")
    assert [row.c1 for row in open_table(spark, "s", source).frame.collect()] == ["表示", "東\n京"]
