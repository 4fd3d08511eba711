"""How the local session is tuned. A session that pairgee did not start is left as it is."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pairgee_spark.spark import machine

# Parsers and code generators, which look hot while Spark starts and never see a row.
_NOT_WORTH_OPTIMISING = (
    "jdk.internal.loader",
    "jdk.internal.org.objectweb",
    "org.antlr",
    "org.apache.hadoop.shaded",
    "org.apache.xbean",
    "org.codehaus",
)
# On a few cores the optimising compiler competes with the work, so keep it for the hottest code.
_JAVA_OPTIONS = (
    "-XX:+IgnoreUnrecognizedVMOptions",
    "-XX:+UseParallelGC",
    # Little lives long, and collecting a small heap costs less than faulting in a large one.
    "-XX:InitialRAMPercentage=5",
    "-XX:GCTimeRatio=14",
    "-XX:+UseTransparentHugePages",
    "-XX:ReservedCodeCacheSize=400m",
    "-XX:MetaspaceSize=300m",
    "-XX:+UnlockExperimentalVMOptions",
    "-XX:SymbolTableSize=524288",
    "-XX:-DontCompileHugeMethods",
    "-XX:Tier3InvocationThreshold=2000",
    "-XX:Tier3MinInvocationThreshold=1000",
    "-XX:Tier3CompileThreshold=10000",
    "-XX:Tier4InvocationThreshold=100000",
    "-XX:Tier4MinInvocationThreshold=20000",
    "-XX:Tier4CompileThreshold=300000",
    "-XX:Tier4BackEdgeThreshold=300000",
    "-XX:CompileCommand=quiet",
    *(f"-XX:CompileCommand=MaxNodeLimit,{package}.*::*,100" for package in _NOT_WORTH_OPTIMISING),
)
# Spark tests for null before it gets a value, unless a schema says that there can be none. Ours
# never say so. A program's own might, wrongly, so only a command does without Arrow's second test.
_JAVA_OPTIONS_FOR_COMMAND = ("-Darrow.enable_null_check_for_get=false",)
# A small input is finished before the optimising compiler, or code made for one query, pays off.
_JAVA_OPTIONS_FOR_SMALL_INPUT = ("-XX:TieredStopAtLevel=1",)
_SMALL_INPUT_HEAP_MB = 8192  # ample, and under the 32 GB at which a JVM changes its pointers
QUERIES_OF_SMALL_INPUT = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.shuffle.partitions": "2",
}
WORKER_ENVIRONMENT = {
    # Workers reuse their memory. By default each batch returns it, and the next faults it in.
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


@contextmanager
def huge_pages() -> Iterator[None]:
    """Have processes started in this block take large buffers in huge pages (glibc 2.35+).

    Spark allocates each Arrow batch afresh, and faulting it in 4 kB at a time costs about 5 core-
    seconds for a million subjects.
    """
    name = "GLIBC_TUNABLES"
    if name in os.environ:
        yield
        return
    os.environ[name] = "glibc.malloc.hugetlb=1"
    try:
        yield
    finally:
        del os.environ[name]


def tuning(cores: int, more_java_options: Sequence[str] = ()) -> dict[str, str]:
    """Settings that change the speed of a local run and never its result."""
    young = min(192 * cores, machine.heap_mb() // 3)  # rows die young, so reuse a little memory
    java_options = [*_JAVA_OPTIONS, f"-XX:MaxNewSize={young}m", *more_java_options]
    return {
        "spark.driver.defaultJavaOptions": " ".join(java_options),
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.sql.adaptive.enabled": "false",  # with so few partitions, it only costs planning
        "spark.buffer.pageSize": "8m",  # each sort, join and aggregate zeroes at least one
        "spark.shuffle.checksum.enabled": "false",
        # These detect a retried task that gives other rows, and a local task is never retried.
        "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
        "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
        "spark.broadcast.compress": "false",
        "spark.hadoop.parquet.page.write-checksum.enabled": "false",
        "spark.hadoop.parquet.size.statistics.enabled": "false",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "32768",
        # Any other limit makes Spark measure the batch after every row.
        "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
        "spark.sql.execution.arrow.pyspark.enabled": "true",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        **{f"spark.executorEnv.{name}": value for name, value in WORKER_ENVIRONMENT.items()},
    }


def command_tuning(is_small: bool, more_java_options: Sequence[str]) -> dict[str, str]:
    """What replaces the usual settings in a session that ends with one command."""
    java_options = [*_JAVA_OPTIONS_FOR_COMMAND, *more_java_options]
    if not is_small:
        return tuning(machine.cores(), java_options)
    return {
        **tuning(min(machine.cores(), 8), [*_JAVA_OPTIONS_FOR_SMALL_INPUT, *java_options]),
        **QUERIES_OF_SMALL_INPUT,
        "spark.driver.memory": f"{min(machine.heap_mb(), _SMALL_INPUT_HEAP_MB)}m",
    }
