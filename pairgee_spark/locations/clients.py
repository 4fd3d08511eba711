"""The client with which the driver reaches each kind of store."""

import errno
import os
import re
from contextlib import suppress
from functools import cache
from typing import Any

_HDFS_NEEDS = (
    "the driver needs Hadoop's libhdfs: set HADOOP_HOME, and set CLASSPATH to the output of "
    "`hadoop classpath --glob`"
)


@cache
def file_system(authority: str) -> tuple[Any, str]:
    """pyarrow's own client for `scheme://host`, else fsspec's, and the path of its root."""
    from pyarrow import ArrowException, fs

    authority = re.sub("^s3[an]:", "s3:", authority)
    scheme, _, host = authority.partition("://")
    if scheme in ("hdfs", "viewfs"):
        try:
            if host:
                return fs.FileSystem.from_uri(authority + "/")
            return fs.HadoopFileSystem("default", 0), "/"  # the name node of core-site.xml
        except (OSError, ImportError, ArrowException) as error:
            raise OSError(errno.ENOTSUP, f"no client for HDFS ({error}); {_HDFS_NEEDS}") from None
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if scheme == "s3" and endpoint:  # left to itself, Arrow may ask Amazon for the bucket's region
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        return fs.S3FileSystem(endpoint_override=endpoint, region=region or "us-east-1"), host
    with suppress(ArrowException):
        return fs.FileSystem.from_uri(authority + "/")
    try:
        import fsspec

        system, root = fsspec.core.url_to_fs(authority + "/")
    except (ImportError, ValueError) as error:
        remedy = "install fsspec and its package for this kind of storage"
        raise OSError(errno.ENOTSUP, f"no client for {authority} ({error}); {remedy}") from None
    return fs.PyFileSystem(fs.FSSpecHandler(system)), root
