import os
from pathlib import Path

import pytest

from pairgee_spark.spark import class_archive, java
from pairgee_spark.spark.class_archive import java_options

WRITE = "-XX:ArchiveClassesAtExit="


@pytest.fixture
def base(tmp_path, monkeypatch):
    """The archive that comes with a Java."""
    base = tmp_path / "jdk/lib/server/classes.jsa"
    base.parent.mkdir(parents=True)
    base.touch()
    monkeypatch.setattr(java, "find", lambda: java.Java(tmp_path / "jdk", 17))
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(class_archive, "_SMALLEST_BYTES", 8)
    return base


def target():
    (option,) = java_options()
    assert option.startswith(WRITE)
    return Path(option.removeprefix(WRITE))


def test_an_archive_is_written_until_it_is_whole(base):
    path = target()
    for unfinished in (b"head", bytes(4) + b"classes"):
        path.write_bytes(unfinished)
        assert target() == path
    path.write_bytes(b"headclasses")
    assert java_options() == [f"-XX:SharedArchiveFile={path}", "-XX:+VerifySharedSpaces"]


def test_a_session_for_a_large_input_uses_an_archive_and_writes_none(base):
    assert java_options(may_write=False) == []
    path = target()
    path.write_bytes(b"headclasses")
    assert java_options(may_write=False)[0] == f"-XX:SharedArchiveFile={path}"


def test_a_new_java_gets_a_new_archive_and_two_are_kept(base):
    paths = []
    for time in (1, 2, 3):
        os.utime(base, (time, time))
        paths.append(target())
        paths[-1].write_bytes(b"headclasses")
        os.utime(paths[-1], (time, time))
    assert [path.exists() for path in paths] == [False, True, True]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda base: base.unlink(),
        lambda _: target().parent.chmod(0o777),
        lambda _: os.environ.update(PAIRGEE_CLASS_CACHE="off"),
        lambda _: os.environ.update(JAVA_TOOL_OPTIONS="-Xshare:off"),
        lambda _: os.environ.update(PYSPARK_SUBMIT_ARGS="--driver-memory 40g pyspark-shell"),
        lambda base: os.environ.update(XDG_CACHE_HOME=str(base.parent / "my cache")),
        lambda base: os.environ.update(XDG_CACHE_HOME=str(base)),
    ],
)
def test_there_is_no_archive_where_it_could_do_harm(base, spoil):
    assert target()
    spoil(base)
    assert java_options() == []
