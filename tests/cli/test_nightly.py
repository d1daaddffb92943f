"""The steps of the DAG, without Airflow or Spark. tests/integration runs the DAG itself."""

import json
import subprocess
import sys

import pytest
import yaml

from hanova_spark.cli.nightly import STEPS
from hanova_spark.model.store import ModelStore
from tests.helpers import ROOT


def sample_job(folder, **changes):
    """conf/nightly.yaml and its sample data, moved to a folder."""
    subprocess.run([sys.executable, ROOT / "conf/cluster/sample_data.py", folder], check=True)
    job = yaml.safe_load((ROOT / "conf/nightly.yaml").read_text().replace("/data/", f"{folder}/"))
    job["airflow"] |= changes.pop("airflow", {})
    (folder / "job.yaml").write_text(yaml.safe_dump(job | changes))
    return folder / "job.yaml"


@pytest.fixture
def night(hanova, tmp_path):
    job = sample_job(tmp_path, max_order=1)

    def run(day, *steps, more=()):
        return [
            hanova("nightly", s, "--conf", job, "--date", f"2013-01-0{day}", *more)[0]
            for s in steps
        ]

    return run


def test_retries_backfills_and_a_spoiled_day(night, tmp_path):
    store = ModelStore(tmp_path / "model")
    twice_each = [step for step in STEPS for _ in range(2)]
    assert night(2, *twice_each) + night(1, *STEPS) + night(2, *STEPS) == [0] * 20
    assert store.version().summary.batches == ["2013-01-02", "2013-01-01"]

    assert night(3, "check", "candidate", "gate", "publish") == [0, 0, 4, 4]
    assert store.numbers() == [1, 2]
    summary = json.loads((tmp_path / "work/2013-01-03/gate.json").read_text())
    assert (summary["exit_status"], summary["result"]["compared_with"]) == (4, "version 2")
    assert summary["result"]["rmse"] > summary["result"]["limit"]


def test_a_missing_or_short_day_fails_the_check(night):
    assert night(4, "check") + night(1, "check", more=["--min-rows", "1000000"]) == [2, 4]


def test_only_the_candidate_that_passed_is_published_and_only_over_its_base(night, tmp_path):
    assert night(1, "candidate", "gate", "candidate", "publish", "gate") == [0, 0, 0, 4, 0]
    assert night(2, *STEPS[:4]) + night(1, "publish") == [0, 0, 0, 0, 2]
    assert ModelStore(tmp_path / "model").version().summary.batches == ["2013-01-02"]
