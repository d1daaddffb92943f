"""What a session's settings leave room for, on platforms that cannot be started here."""

import re
from types import SimpleNamespace

import pytest

from hanova_spark import HanovaError
from hanova_spark.frames.spark import session
from hanova_spark.frames.spark.storage import Checkpoint
from tests.helpers import ROOT

GB = 2**30


def session_with(**settings):
    given = {f"spark.{key.replace('_', '.')}": value for key, value in settings.items()}
    return SimpleNamespace(conf=given, sparkContext=SimpleNamespace(defaultParallelism=200))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"master": "yarn"}, 8),
        ({"master": "k8s://https://host"}, 8),
        ({"master": "yarn", "executor_cores": "4"}, 2),
        ({"master": "yarn", "executor_cores": "4", "task_cpus": "2"}, 4),
    ],
)
def test_a_task_shares_one_executors_heap_and_not_the_clusters(settings, expected):
    assert session.task_bytes(session_with(executor_memory="8g", **settings)) == expected * GB


def test_python_stays_within_the_drivers_overhead_in_cluster_mode():
    def room(**settings):
        spark = session_with(master="yarn", driver_memory="20g", **settings)
        return session.python_share(spark) * session.driver_bytes(spark) / GB

    assert room(submit_deployMode="client") == 10
    assert 1 < room(submit_deployMode="cluster") < 2  # a tenth of the heap is the default
    assert room(submit_deployMode="cluster", driver_memoryOverhead="11g") == 10


@pytest.mark.parametrize("file", ["conf/spark-defaults.conf", "docs/deployment.md"])
def test_the_shipped_settings_hold_all_that_python_may_use(file):
    heap, overhead = (
        int(re.findall(rf"spark\.driver\.{key}[ =]+(\d+)g", (ROOT / file).read_text())[0])
        for key in ("memory", "memoryOverhead")
    )
    assert overhead >= heap / 2 + 0.5


def test_connect_before_version_4_is_refused_clearly(monkeypatch):
    monkeypatch.setattr(session, "is_connect", lambda _: True)
    old = session_with()
    old.version = "3.5.6"
    with pytest.raises(HanovaError, match=r"Connect before 4\.0"):
        Checkpoint(SimpleNamespace(sparkSession=old))
