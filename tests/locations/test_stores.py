"""The ways of real stores, on mocks: what they list, what they omit and how they refuse."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pandas as pd
import pytest
from pyarrow import fs

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError
from pairgee_spark.intake.readers import formats
from pairgee_spark.intake.readers.preview import first_rows
from pairgee_spark.locations import clients, files
from tests.intake.readers.support import delivered, opened


@pytest.fixture
def gcs(monkeypatch):
    """The names in a bucket, which Arrow's own client reaches through Google's JSON API."""
    names = {"in/a.csv", "in/year=1/b.csv", "in/year=2/deep/c.csv", "input.csv"}

    def described(name):
        return {"bucket": "b", "name": name, "size": "3", "timeCreated": "2024-01-01T00:00:00Z"}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            query = {key: values[0] for key, values in parse_qs(url.query).items()}
            if not url.path.endswith("/o"):
                name = unquote(url.path.partition("/o/")[2])
                return self.answer(described(name) if name in names else None)
            prefix = query.get("prefix", "")
            found = sorted(name for name in names if name.startswith(prefix))
            deeper = {n for n in found if "delimiter" in query and "/" in n[len(prefix) :]}
            folders = {name[: name.index("/", len(prefix)) + 1] for name in deeper}
            items = [described(name) for name in found if name not in deeper]
            return self.answer({"items": items, "prefixes": sorted(folders)})

        def do_DELETE(self):
            name = unquote(urlsplit(self.path).path.partition("/o/")[2])
            found = name in names
            names.discard(name)
            self.answer({} if found else None)

        def answer(self, body):
            content = json.dumps(body or {}).encode()
            self.send_response(404 if body is None else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        endpoint = f"127.0.0.1:{server.server_port}"
        client = fs.GcsFileSystem(anonymous=True, scheme="http", endpoint_override=endpoint)
        monkeypatch.setattr(files, "file_system", lambda _: (client, "b"))
        yield names
        server.shutdown()


def test_gcs_folders_without_markers(gcs):
    expected = [f"gs://b/{name}" for name in sorted(gcs) if name.startswith("in/")]
    assert [file.path for file in files.list_files("gs://b/in")] == expected
    assert [file.path for file in files.list_files("gs://b/in/year=*")] == expected[1:]
    assert files.list_names("gs://b/in") == ["a.csv", "year=1", "year=2"]
    assert files.list_names("gs://b/missing") == []
    files.remove("gs://b/in")
    assert gcs == {"input.csv"}


def test_a_file_without_a_time_is_never_reused(spark):
    fsspec = pytest.importorskip("fsspec")  # whose memory store, like adlfs, gives Arrow no mtime
    with fsspec.open("memory://store/t.xlsx", "wb") as stream:
        pd.DataFrame({"id": [1]}).to_excel(stream, index=False)
    assert files.list_files("memory://store/t.xlsx")[0].mtime is None
    table = opened(spark, "memory://store/t.xlsx")
    assert (table.identity, table.version["modified"]) == (None, None)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_uncommitted_writes_of_databricks_are_left_out(spark, tmp_path, kind):
    def part(write, attempt=0):
        name = f"part-00000-tid-{write}-5f1c-{attempt}-1-c000.{kind}"
        rows = pd.DataFrame({"id": [10 * write + attempt]})
        getattr(rows, f"to_{kind}")(tmp_path / name, index=False)
        return name

    replaced, _failed, current, _repeated_task, _marker_gone = (
        part(1),
        part(2),
        part(3),
        part(3, 1),
        part(4),
    )
    for write in (1, 2, 3):
        (tmp_path / f"_started_{write}").touch()
    (tmp_path / "_committed_1").write_text(json.dumps({"added": [replaced], "removed": []}))
    (tmp_path / "_committed_3").write_text(json.dumps({"added": [current], "removed": [replaced]}))
    assert sorted(map(int, delivered(opened(spark, tmp_path), "id")["id"])) == [30, 40]
    assert len(files.list_files(f"{tmp_path}/*.{kind}")) == 2


def test_folder_markers_of_emr_are_no_tables(tmp_path):
    (tmp_path / "year=1").mkdir()
    (tmp_path / "year=1_$folder$").touch()
    (tmp_path / "year=1/part-0.parquet").write_bytes(b"PAR1")
    kind, found = formats.data_files(Source(path=str(tmp_path), id="id"), "subjects")
    assert (kind, len(found)) == ("parquet", 1)


@pytest.mark.parametrize(
    ("path", "expected"), [("hdfs:/data", "hdfs:///data"), ("s3a:/bucket/x", "s3a://bucket/x")]
)
def test_a_uri_with_one_slash_is_no_local_path(path, expected):
    assert files.resolve(path, "/here") == expected


def test_hdfs_without_a_host_asks_for_the_default(monkeypatch):
    asked = []

    def connect(host, port):
        asked.append((host, port))
        raise OSError("Unable to load libhdfs")

    monkeypatch.setattr(fs, "HadoopFileSystem", connect)
    with pytest.raises(OSError, match=r"libhdfs: set HADOOP_HOME, and set CLASSPATH"):
        clients.file_system("hdfs://")
    assert asked == [("default", 0)]


@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.csv.gz", "t.xlsx", "t.zip", "t"])
def test_denied_access_is_not_damage(tmp_path, monkeypatch, name):
    def refuse(_):
        raise OSError("AWS Error ACCESS_DENIED during GetObject operation: Access Denied")

    (tmp_path / name).write_bytes(b"PAR1")
    monkeypatch.setattr(files, "open_input", refuse)
    with pytest.raises(DataError, match=r"subjects.path: cannot read .*: access is denied \(AWS"):
        first_rows(str(tmp_path / name), "subjects")


def test_an_omop_folder_that_cannot_be_listed_says_why(monkeypatch):
    def refuse(_):
        raise OSError("google::cloud::Status(PERMISSION_DENIED: no storage.objects.list access)")

    monkeypatch.setattr(files, "list_names", refuse)
    with pytest.raises(DataError, match=r"omop.path: cannot list /cdm: access is denied"):
        formats.entries("/cdm", "omop")
