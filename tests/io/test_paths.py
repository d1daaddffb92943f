"""Which file a path names, and listing folders."""

import os
import re
import subprocess
import sys
from pathlib import PureWindowsPath

import pytest

from hanova_spark.io.filesystems.hadoop import HadoopFiles
from hanova_spark.io.filesystems.paths import temporary_sibling
from hanova_spark.io.write import output_format
from hanova_spark.model.storage.store import ModelStore
from tests.helpers import EXAMPLE, spark_settings
from tests.io.reading import saved

FIT = ["fit", (EXAMPLE / "rows.csv").as_uri(), "--factors", "a", "--response", "y", "--model"]
CORE_SITE = """<configuration>
  <property><name>fs.defaultFS</name><value>viewfs://site/</value></property>
</configuration>"""


@pytest.fixture
def site(spark, tmp_path, request):
    """A default file system that is not the local disk. Gives a path, and where it really is."""
    name = f"site{abs(hash(request.node.name))}"  # Hadoop remembers a file system by its name
    (tmp_path / "remote").mkdir()
    link = f"fs.viewfs.mounttable.{name}.link.{tmp_path}/data"
    settings = {"fs.defaultFS": f"viewfs://{name}/", link: (tmp_path / "remote").as_uri()}
    with spark_settings(spark, settings):
        yield tmp_path / "data" / "model", tmp_path / "remote" / "model"


def test_a_path_with_no_scheme_is_one_model_for_small_jobs_and_for_spark(hanova, site):
    path, really = site
    for more in ([], ["--master", "local[2]"]):
        status, _, log = hanova(*FIT, path, *more)
        assert status == 0, log
        assert re.search(rf"Saved version \d of viewfs://\w+{path}", log)
    assert (ModelStore(really).numbers(), path.exists()) == ([1, 2], False)


@pytest.mark.parametrize("more", [[], ["--master", "local[2]"]])
def test_a_model_on_the_local_disk_gets_no_twin(hanova, site, more):
    path, really = site
    assert hanova(*FIT, path.as_uri())[0] == 0
    status, _, log = hanova(*FIT, path, *more)
    assert (status, f"{path.as_uri()} or viewfs://" in log, really.exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("variable", "name", "text"),
    [
        ("HADOOP_CONF_DIR", "core-site.xml", CORE_SITE),
        ("SPARK_CONF_DIR", "spark-defaults.conf", "spark.hadoop.fs.defaultFS viewfs://site/\n"),
    ],
    ids=["hadoop", "spark"],
)
def test_a_sites_default_file_system_is_known_without_java(hanova, tmp_path, variable, name, text):
    saved(tmp_path, text, name)
    assert hanova(*FIT, tmp_path / "model")[0] == 0
    command = [sys.executable, "-m", "hanova_spark", "show", "--model", tmp_path / "model"]
    environment = os.environ | {variable: str(tmp_path), "JAVA_HOME": str(tmp_path)}
    ran = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (ran.returncode, f"viewfs://site{tmp_path}/model" in ran.stderr) == (2, True)


@pytest.mark.parametrize(
    "path", [r"C:\data\model\versions\1.json", r"C:\data/model\1.json", r"\\server\share\1.json"]
)
def test_a_draft_on_windows_lies_beside_its_target(path):
    draft = PureWindowsPath(temporary_sibling(path))
    assert (draft.parent, draft.name[:8]) == (PureWindowsPath(path).parent, ".1.json.")


def test_a_dot_in_a_windows_folder_is_no_extension():
    assert output_format(r"C:\runs.2024\scores") == "parquet"


def test_listing_does_not_enter_hidden_folders(spark, tmp_path):
    for name in ("day=1/a.csv", "_key=1/b.csv", "_temporary/0/c.csv", "d.csv._COPYING_"):
        saved(tmp_path, "y", name)
    files, entered = HadoopFiles(spark, tmp_path.as_uri()), []
    system = files.system

    class Watched:
        def __getattr__(self, name):
            assert name != "listFiles", "it walks every folder"
            return lambda path: entered.append(path.getName()) or getattr(system, name)(path)

    files.system = Watched()
    assert files.list(f"file:{tmp_path}") == {"_key=1/b.csv": 1, "day=1/a.csv": 1}
    assert set(entered) == {tmp_path.name, "day=1", "_key=1"}
