import pytest

from pairgee_spark.config.output import Output
from pairgee_spark.locations import files
from pairgee_spark.storage.workspace import Workspace
from tests.storage.publishing import publish


@pytest.fixture
def root(tmp_path):
    return tmp_path / "out [1] 100%"


@pytest.fixture
def open_workspace(spark, root):
    return lambda **options: Workspace(spark, Output(path=str(root), **options))


@pytest.fixture
def store_run(open_workspace):
    """Publishes a run whose window table is one small file, which takes no Spark job."""

    def build(stage):
        files.write_bytes(files.join(stage.location("rows"), "part-0.parquet"), b"rows")
        return {}

    def store(depends_on=1, **options):
        with open_workspace(**options) as workspace:
            return publish(workspace, (workspace.stage("layout", depends_on, build), "rows"))

    return store
