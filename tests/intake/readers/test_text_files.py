"""Row names, very wide tables, JSON Lines, archives, and the limits on all of them."""

import gzip
import zipfile

import openpyxl
import pytest

from pairgee_spark.config import load_config
from pairgee_spark.config.inputs import InputConfig, Omop, Options
from pairgee_spark.errors import DataError
from pairgee_spark.intake.readers import formats, limits
from pairgee_spark.intake.readers.dialect import sniff
from pairgee_spark.intake.readers.preview import Found, first_rows, tables_at
from pairgee_spark.intake.readers.selection import Selection
from pairgee_spark.locations.files import FileInfo
from tests.intake.readers.support import delivered, opened
from tests.intake.support import cohort_of, removed, settings, subjects_of

pytestmark = pytest.mark.core


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return str(path)


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ('"id"\t"end"\n"1"\t7\t30\n"2"\t7\t31\n', ("", "id", "end")),
        ('"id" "end"\n"1" 7 30\n"2" 7 31\n', ("", "id", "end")),
        ("id end\n4 7 30\n9 7 31\n", ("", "id", "end")),
        ('"id";"end"\n"1";7;\n"2";8;\n', ("", "id", "end")),
        ("id,end\n1,30,\n2,31,\n", ("id", "end", "")),  # only a closing delimiter
        ("id,end\n1,30,5\n1,31,5\n", ("id", "end")),  # no names of rows, so they are ragged
    ],
)
def test_row_names(text, header):
    assert sniff(text.encode(), True, Options(), ["id", "end"], "t")[0].header == header


def test_what_write_table_writes(spark, tmp_path):
    (tmp_path / "t.txt").write_text('"id" "site" "end"\n"1" 7 "a b" 30\n"2" 8 NA 31\n')
    table = opened(spark, tmp_path / "t.txt", end="end")
    assert delivered(table, "id", "site", "end") == {
        "id": ["7", "8"],
        "site": ["a b", "NA"],
        "end": ["30", "31"],
    }
    assert "R's write.table" in table.assumptions[0]


@pytest.mark.parametrize("width", [300, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_wide_table_still_shows_its_ragged_rows(spark, tmp_path, width):
    header = [*(f"x{i}" for i in range(width)), "id", "end"]
    rows = [[*map(str, range(width)), str(i), "30"] for i in range(200)]
    rows[7].append("1")
    rows[9].pop()
    (tmp_path / "wide.csv").write_text("".join(",".join(row) + "\n" for row in [header, *rows]))
    keys, model = {"on_invalid": "drop"}, {"formula": "x250"}
    values = settings(tmp_path, tmp_path / "wide.csv", "id,start,end\n1,1,2", keys, model=model)
    cohort = cohort_of(spark, values, ["x250"])
    assert removed(cohort.attrition, "subjects") == {
        "invalid: more or fewer cells than the header": 2
    }
    assert set(subjects_of(cohort, "x250").values()) == {(30, 250)}


def test_the_columns_that_may_be_in_use(tmp_path):
    values = settings(tmp_path, tmp_path, tmp_path, {"where": "`a``b` > 1"})
    values["episodes"] |= {"start": "admit*", "end": "disch*"}
    values["model"] = {"formula": "np.log(AGE)"}
    names = ["ID", "Age", "a`b", "admit12", "weight_kg"]
    assert Selection.of(load_config(values)).mentioned(names) == [True] * 4 + [False]


def test_json_lines_may_leave_keys_out(spark, tmp_path):
    lines = b'{"id": 9007199254740993, "x": [1]}\n{"id": 2, "death": "2020-01-31"}\n'
    (tmp_path / "t.jsonl.gz").write_bytes(gzip.compress(lines))
    expected = {"id": [2**53 + 1, 2], "death": [None, "2020-01-31"]}
    assert delivered(opened(spark, tmp_path / "t.jsonl.gz"), *expected) == expected
    assert list(first_rows(str(tmp_path / "t.jsonl.gz"), "t")["death"]) == expected["death"]


def test_a_zip_with_one_table(spark, tmp_path):
    litter = {"README.txt": "Read me", "__MACOSX/._t.csv": "x", "../outside.csv": "id\n9\n"}
    path = zipped(tmp_path / "t.zip", {"export/t.csv": "id,end\n1,2\n", **litter})
    table = opened(spark, path)
    assert delivered(table, "id") == {"id": ["1"]}
    assert (table.source.path, table.identity[0][0], table.version["format"]) == (path, path, "csv")


def test_a_zip_with_several_tables(tmp_path):
    names = ["PERSON", "death", "observation_period", "visit_occurrence"]
    path = zipped(tmp_path / "cdm.zip", {f"cdm/{name}.csv": f"{name}\n1\n" for name in names})
    expected = [Found(name.lower(), f"{path}/cdm/{name}.csv") for name in names]
    assert tables_at(path) == expected
    sources = formats.sources(InputConfig(omop=Omop(path=path)))
    assert {name: source.path for name, source in sources.items()} == {
        found.name: found.path for found in expected
    }
    assert list(first_rows(expected[1].path, "omop")) == ["death"]
    with pytest.raises(DataError, match=r"holds several tables .* as in cdm.zip/cdm/NAME"):
        first_rows(path, "subjects")


def test_errors_name_the_archive(tmp_path):
    path = zipped(tmp_path / "t.zip", {"t.parquet": "PAR1 and no more"})
    with pytest.raises(DataError, match=r"t.zip/t.parquet is damaged"):
        first_rows(path, "subjects")


def test_a_workbook_lists_its_sheets_and_has_limits(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), str(tmp_path / "book.xlsx")
    book.active.append(["id", "end"])
    book.create_sheet("Stays")["Z9"] = 1
    book.save(path)
    assert tables_at(path) == [Found(name, path, name) for name in ("Sheet", "Stays")]
    monkeypatch.setattr(limits, "MAX_WORKBOOK_CELLS", 20)
    with pytest.raises(DataError, match="a sheet may span 20 cells"):
        first_rows(path, "subjects", "Stays")
    monkeypatch.setattr(limits, "MAX_WORKBOOK_UNPACKED", 10_000)
    with pytest.raises(DataError, match="a workbook may unpack to"):
        first_rows(path, "subjects", "Sheet")


def test_a_zip_is_limited_by_what_it_unpacks_to(tmp_path, monkeypatch):
    path = zipped(tmp_path / "t.zip", {"t.csv": "id\n" + "1\n" * 10_000})
    monkeypatch.setattr(limits, "MAX_ON_DRIVER", 10_000)
    with pytest.raises(DataError, match=r"a table in a .zip may unpack to"):
        first_rows(path, "subjects")


@pytest.mark.parametrize("rows_before", [0, 300_000])
def test_an_endless_line_is_refused(tmp_path, rows_before):
    path = tmp_path / "t.csv"
    with path.open("wb") as stream:
        stream.write(b"id,note\n" + b"1,a\n" * rows_before + b"2,")
        stream.truncate(300 * 2**20)  # a hole, which takes no room
    with pytest.raises(DataError, match="has a line of more than 16 MB"):
        limits.check_text(FileInfo(str(path), path.stat().st_size, 1), "subjects")


@pytest.mark.parametrize(
    ("unit", "message"), [(b"1\n", "250 times its size"), (b"11", "a line of")]
)
def test_a_compressed_file_that_never_ends_is_refused(tmp_path, unit, message):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(unit * 2**21) * 100)
    with pytest.raises(DataError, match=message):
        first_rows(str(tmp_path / "t.csv.gz"), "subjects")


def test_too_many_columns_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("id" + ",x" * 100_000 + "\n")
    with pytest.raises(DataError, match="more than 100,000 columns"):
        first_rows(str(tmp_path / "t.csv"), "subjects")
