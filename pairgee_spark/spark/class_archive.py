"""Let the JVM keep Spark's classes ready parsed. Loading them is much of a small analysis's time.

This is the JVM's own class data sharing. The first JVM for a small input writes the archive as it
exits, and later ones map it. A JVM ignores an archive that is damaged, or that other jars or
another Java made.
"""

import hashlib
import os
import re
from importlib import resources
from pathlib import Path

from pairgee_spark.spark import java

VARIABLE = "PAIRGEE_CLASS_CACHE"
_SMALLEST_BYTES = 50 * 2**20
"""A smaller archive is from a JVM that ended before Spark had started."""
_USERS_OPTIONS = re.compile(
    r"(_?JAVA|JDK|SPARK|HADOOP|YARN)\w*_(OPTIONS|OPTS|CONF_DIR)|SPARK_HOME|PYSPARK_SUBMIT_ARGS"
)
"""A JVM that is told to write an archive will not start if another option forbids sharing."""


def java_options(may_write: bool = True) -> list[str]:
    """The options that use the archive, or else write it. Empty where there can be none.

    A JVM with a large heap may not write: its archive could be of no use to those with small ones.
    """
    is_customised = any(map(os.environ.get, filter(_USERS_OPTIONS.fullmatch, os.environ)))
    if is_customised or os.environ.get(VARIABLE) == "off" or os.name != "posix":
        return []
    if (jvm := java.find()) is None or jvm.version < 17:
        return []
    try:
        path = _path(jvm)
        if not re.fullmatch(r"[\w/.@+-]+", str(path), re.ASCII):  # Spark splits options at spaces
            return []
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = path.parent.stat()
        if folder.st_uid != os.getuid() or folder.st_mode & 0o222 != 0o200:
            return []  # an archive is code, so nobody else may be able to put one there
        if _is_whole(path):
            return [f"-XX:SharedArchiveFile={path}", "-XX:+VerifySharedSpaces"]
        if not may_write:
            return []
        _make_room(path.parent)
    except OSError:  # a Java without an archive of its own to build on, or a read-only home
        return []
    return [f"-XX:ArchiveClassesAtExit={path}"]


def _path(jvm: java.Java) -> Path:
    """A name that changes whenever Java or pyspark is installed anew."""
    origins = (jvm.home / "lib/server/classes.jsa", Path(str(resources.files("pyspark")), "jars"))
    stamps = [(origin.resolve(), origin.stat().st_mtime_ns) for origin in origins]
    cache = os.path.abspath(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    digest = hashlib.sha256(repr(stamps).encode()).hexdigest()[:16]
    return Path(cache, "pairgee", f"classes-{digest}.jsa")


def _is_whole(path: Path) -> bool:
    if not path.exists() or path.stat().st_size < _SMALLEST_BYTES:
        return False
    with path.open("rb") as archive:
        return any(archive.read(4))  # the JVM writes the header last


def _make_room(folder: Path) -> None:
    """Keep one earlier archive, for a user who has two environments."""
    for old in sorted(folder.glob("classes-*.jsa"), key=os.path.getmtime)[:-1]:
        old.unlink()
