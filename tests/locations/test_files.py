import os

import pytest
from pyarrow import fs

from pairgee_spark.locations import files
from pairgee_spark.locations.names import name_parts, sql_name

pytestmark = pytest.mark.core


@pytest.fixture(params=["disk", "uri"])
def root(request, tmp_path, monkeypatch):
    """A folder on disk, and one at a URI that pyarrow's in-memory file system stands in for."""
    if request.param == "disk":
        return str(tmp_path)

    class Store(fs._MockFileSystem):
        def open_output_stream(self, path, **options):  # an object store needs no folders
            self.create_dir(os.path.dirname(path))
            return super().open_output_stream(path, **options)

    store = Store()
    monkeypatch.setattr(files, "file_system", lambda authority: (store, "bucket"))
    return "store://bucket/data"


@pytest.mark.parametrize(
    ("path", "folder", "expected"),
    [
        ("../a b.csv", "/x/y", "/x/a b.csv"),
        ("a.csv", "s3://bucket/conf", "s3://bucket/conf/a.csv"),
        ("../a.csv", "abfss://box@host/conf/", "abfss://box@host/a.csv"),
        ("/a.csv", "gs://bucket", "/a.csv"),
        ("file:///x/a%20b.csv", "/y", "/x/a b.csv"),
        ("file:/x/a.csv", "/y", "/x/a.csv"),
        ("dbfs:/Volumes/c/s/v/", "/y", "/Volumes/c/s/v"),
        ("out", "dbfs:/conf", "dbfs:/conf/out"),
        ("hdfs:///a/../b", "/y", "hdfs:///b"),
    ],
)
def test_resolve(path, folder, expected):
    assert files.resolve(path, folder) == expected


def test_spark_is_told_which_file_system_a_path_is_on(monkeypatch):
    assert files.spark_path("/Volumes/Disk/a") == "file:/Volumes/Disk/a"
    assert files.spark_read_path("s3a://b/x[1]") == r"s3a://b/x\[1\]"
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    assert files.spark_path("/Volumes/c/s/v") == "/Volumes/c/s/v"
    assert files.spark_path("/dbfs/a") == "dbfs:/a"
    assert files.spark_path("/tmp/a") == "file:/tmp/a"


def test_write_read_copy_and_remove(root):
    first, second = files.join(root, "a", "one.gz"), files.join(root, "a", "two")
    files.write_bytes(first, b"old")
    files.write_bytes(first, b"hello")
    files.copy(first, second)
    assert files.read_bytes(second, 4) == b"hell"
    assert files.list_names(files.parent(first)) == ["one.gz", "two"]
    files.remove(first)
    assert [(info.path, info.size) for info in files.list_files(root)] == [(second, 5)]
    files.remove(files.parent(first))
    files.remove(first)
    assert not files.exists(second)
    with pytest.raises(OSError):
        files.read_bytes(second)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("d [1]", ["a.csv", "b.csv", "x=1/c.csv"]),
        ("d [1]/*.csv", ["a.csv", "b.csv"]),
        ("d*/{a,z}.csv", ["a.csv"]),
        ("d [1]/[^a].csv", ["b.csv"]),
        ("**/c.csv", ["x=1/c.csv"]),
    ],
)
def test_list_files(root, pattern, expected):
    for name in ("a.csv", "b.csv", "x=1/c.csv", "_SUCCESS", ".a.crc", "_log/c.csv"):
        files.write_bytes(files.join(root, "d [1]", name), b"1")
    found = files.list_files(files.join(root, pattern))
    assert [info.path for info in found] == [files.join(root, "d [1]", name) for name in expected]
    with pytest.raises(FileNotFoundError):
        files.list_files(files.join(root, "*.tsv"))


def test_a_failed_write_leaves_the_old_content(tmp_path):
    files.write_bytes(str(tmp_path / "a"), b"old")
    with pytest.raises(TypeError):
        files.write_bytes(str(tmp_path / "a"), None)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_an_unknown_scheme_says_what_to_install():
    with pytest.raises(OSError, match=r"no client for nothing://box.*install fsspec"):
        files.exists("nothing://box/a")


def test_names_stay_names_in_sql():
    assert name_parts("main.`a.b``c`.t") == ["main", "a.b`c", "t"]
    assert sql_name("my-catalog.t; DROP TABLE x") == "`my-catalog`.`t; DROP TABLE x`"
    assert sql_name("a` b") == "`a`` b`"
