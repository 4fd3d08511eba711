"""Each Java here is a script that only says its version, and nothing is downloaded."""

import os
import sys
from importlib import metadata

import pytest

from pairgee_spark.cli import main
from pairgee_spark.errors import SetupError
from pairgee_spark.spark import java


def make_java(home, version):
    (home / "bin").mkdir(parents=True)
    (home / "bin/java").write_text(f"#!/bin/sh\necho 'openjdk version \"{version}\" 2025' >&2\n")
    (home / "bin/java").chmod(0o755)


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """A machine with Spark 4.0 and no Java. Gives the packages that were asked for."""
    asked = []

    async def download(channel, package, folder, cache):
        asked.append((channel, package))
        make_java(folder / "lib/jvm", package.split()[1].replace("*", "0.1"))
        if channel == "broken":
            raise OSError("connection reset")

    (tmp_path / "venv").mkdir()
    monkeypatch.setattr(java, "_download", download)
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    monkeypatch.setattr("pyspark.version.__version__", "4.0.1")
    monkeypatch.setenv("PATH", str(tmp_path / "machine/bin"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("JAVA_HOME", "")
    return asked


@pytest.mark.parametrize(
    ("version", "message"),
    [(None, "Java is missing"), ("1.8.0_452", "this is Java 8"), ("11.0.2", "this is Java 11")],
)
def test_only_the_command_fetches_a_java_and_a_session_then_takes_it(
    downloads, tmp_path, version, message
):
    if version:
        make_java(tmp_path / "machine", version)
    with pytest.raises(SetupError, match=f"{message}. Run: pairgee install-java$"):
        java.use()
    assert downloads == []
    assert main(["install-java"]) == main(["install-java"]) == 0
    assert downloads == [("conda-forge", "openjdk 21.*")]
    java.use()
    assert os.environ["JAVA_HOME"] == str(tmp_path / "venv/pairgee-java-21/lib/jvm")


def test_a_java_that_suits_is_kept(downloads, tmp_path, capsys):
    make_java(tmp_path / "machine", "17.0.15")
    assert main(["install-java"]) == 0
    java.use()
    assert (downloads, os.environ["JAVA_HOME"]) == ([], "")
    assert "Java 17 is ready" in capsys.readouterr().out


def test_a_java_that_is_too_new_is_a_last_resort(downloads, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("pyspark.version.__version__", "3.5.6")
    make_java(tmp_path / "machine", "21")
    java.use()
    assert "Java 21 is newer than this Spark supports" in caplog.text
    assert main(["install-java"]) == 0
    assert downloads == [("conda-forge", "openjdk 17.*")]


def test_a_broken_download_is_never_used(downloads, capsys):
    assert main(["install-java", "--channel", "broken"]) == 2
    assert "connection reset. Give a mirror" in capsys.readouterr().err
    assert java.find() is None
    assert java.install().version == 21


def test_an_environment_that_cannot_be_written_sends_it_home(downloads, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "not ours"))
    assert java.install() == java.find() == java.Java(tmp_path / "home/pairgee/java-21/lib/jvm", 21)


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"pairgee {metadata.version('pairgee-spark')}\n"
