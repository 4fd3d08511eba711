import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
from pyspark import SparkConf
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from pairgee_spark.errors import SetupError
from pairgee_spark.spark import java, machine, session
from pairgee_spark.spark.preload import Preload
from pairgee_spark.spark.session import get_session, job_label

pytestmark = pytest.mark.core


@pytest.fixture
def no_session(monkeypatch):
    """As if Spark had not started. Gives the settings of each session asked for."""
    asked = []
    monkeypatch.setattr(SparkSession, "active", Mock(side_effect=PySparkRuntimeError("none")))
    monkeypatch.setattr(SparkConf, "contains", lambda conf, key: True)  # so no JVM is launched
    monkeypatch.setattr("pyspark.SparkContext._jvm", None)
    monkeypatch.setattr(
        SparkSession.Builder, "getOrCreate", lambda builder: asked.append(dict(builder._options))
    )
    return asked


@pytest.mark.parametrize(
    ("limits", "cores", "heap"),
    [
        ({"cpu.max": "150000 100000", "memory.max": str(2**31)}, 2, 1024),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1, 2560),
        ({"cpu.max": "max 100000", "memory.max": "max"}, 8, 13312),
    ],
)
def test_a_container_limits_cores_and_heap(tmp_path, monkeypatch, limits, cores, heap):
    (tmp_path / "cpu").mkdir()
    for name, text in limits.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.delattr("os.sched_getaffinity", raising=False)  # as on macOS
    monkeypatch.setattr("os.cpu_count", lambda: 8)
    monkeypatch.setattr("os.sysconf", lambda name: 2**18)
    assert (machine.cores(), machine.heap_mb()) == (cores, heap)


@pytest.mark.parametrize(
    "variable", ["PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION"]
)
def test_a_platform_keeps_its_own_settings(no_session, monkeypatch, variable):
    monkeypatch.setenv(variable, "1")
    get_session()
    assert no_session == [{}]


def test_the_users_own_settings_stand(no_session, monkeypatch, tmp_path):
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--driver-memory 9g pyspark-shell")
    get_session()
    (tmp_path / "spark-defaults.conf").write_text("spark.master  yarn\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    get_session()
    local, cluster = no_session
    assert local["spark.driver.host"] == "127.0.0.1"
    assert not {"spark.driver.memory", "spark.jars.packages"} & set(local)
    assert cluster == {}


def test_a_session_from_another_thread_is_found(spark):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(get_session).result() is spark
    assert SparkConf().contains("spark.master")  # how a JVM that is already running is told


def test_a_local_session_listens_on_loopback_and_asks_for_its_secret(spark):
    assert spark.conf.get("spark.driver.bindAddress") == "127.0.0.1"
    security = spark.sparkContext._jsc.sc().env().securityManager()
    assert security.isAuthenticationEnabled()
    assert len(security.getSecretKey()) >= 32
    assert spark.conf.get("spark.authenticate.secret", None) is None  # so it is in no command line


def test_preloading_goes_on_past_a_module_that_fails(spark, monkeypatch):
    modules = ["no_such_module", "tabnanny"]
    monkeypatch.delitem(sys.modules, "tabnanny", raising=False)
    preload = Preload(modules, modules)
    with preload.on_driver():
        time.sleep(0.5)
    assert "tabnanny" in sys.modules

    monkeypatch.delitem(sys.modules, "tabnanny")
    Preload(later=modules).while_spark_works().join()
    assert "tabnanny" in sys.modules

    def loaded(batches):
        import pyarrow as pa

        for _ in batches:
            yield pa.RecordBatch.from_pydict({"loaded": ["tabnanny" in sys.modules]})

    preload.on_workers(spark).join()
    assert any(
        row.loaded
        for row in spark.range(0, 16, 1, 16).mapInArrow(loaded, "loaded boolean").collect()
    )


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"PATH": "", "JAVA_HOME": ""}, "^Java is missing. Run: pairgee install-java$"),
        ({"JAVA_HOME": "/no/such/jdk"}, "holds no Java. Run: unset JAVA_HOME$"),
        ({"PAIRGEE_SPARK_LOG": "loud"}, "must be one of: off, "),
    ],
)
def test_a_bad_set_up_gives_one_line(no_session, monkeypatch, environment, message):
    monkeypatch.setattr(java, "_fetched", lambda: None)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SetupError, match=message):
        get_session()


def test_missing_pyspark_gives_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark.sql", None)
    with pytest.raises(SetupError, match=r"^pyspark is missing.*pip install.*\[local\]'$"):
        get_session()


def test_a_session_that_hides_its_settings_is_trusted_to_have_delta(spark):
    guarded = Mock()
    guarded.conf.get.side_effect = RuntimeError("CONFIG_NOT_AVAILABLE")
    assert get_session(guarded, delta=True) is guarded
    assert not session.is_one_machine(guarded)
    with pytest.raises(SetupError, match="started without Delta Lake"):
        get_session(spark, delta=True)


def test_labels_nest_and_are_restored_after_an_error(spark):
    def label():
        return spark.sparkContext.getLocalProperty("spark.job.description")

    before = label()
    with job_label(spark, "outer"):
        with pytest.raises(KeyError), job_label(spark, "inner"):
            assert label() == "inner"
            raise KeyError
        assert label() == "outer"
    assert label() == before
