"""The nightly DAG: check the day's rows, build a candidate, gate it, publish it, and score.

It reads the job file named by HANOVA_CONF, or else conf/nightly.yaml. Airflow needs nothing of
hanova-spark installed: every task is spark-submit of jobs/nightly.py.
"""

from __future__ import annotations

import os
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, BaseHook

JOBS = Path(__file__).resolve().parent
JOB_FILE = Path(os.environ.get("HANOVA_CONF", JOBS.parent / "conf" / "nightly.yaml")).resolve()
DEFAULTS: dict[str, Any] = {
    "dag_id": "hanova_nightly",
    "schedule": "@daily",
    "lag_days": 0,
    "start_date": None,
    "end_date": None,
    "catchup": False,
    "connection": "spark_default",
    "retries": 2,
    "py_files": None,
    "spark": {},
}


def read_settings() -> dict[str, Any]:
    given = yaml.safe_load(JOB_FILE.read_text("utf-8")).get("airflow") or {}
    if unknown := given.keys() - DEFAULTS.keys():
        raise ValueError(f"Unknown keys under 'airflow' in {JOB_FILE}: {sorted(unknown)}")
    if type(lag := given.get("lag_days", 0)) is not int or lag < 0:
        raise ValueError(f"lag_days in {JOB_FILE} must be a whole number, 0 or more; got {lag!r}")
    return DEFAULTS | given


def batch_date(lag_days: int) -> str:
    """A template for the day to read. The run at midnight is dated the day that has just begun."""
    start = "(dag_run.logical_date or dag_run.run_after)"  # a run started by hand may have no date
    return f"{{{{ ({start} - macros.timedelta(days={lag_days})).strftime('%Y-%m-%d') }}}}"


def midnight(day: object) -> datetime | None:
    return None if day is None else datetime.fromisoformat(str(day)).replace(tzinfo=UTC)


def require_connection(_context: object) -> None:
    # The operator would take a missing connection to mean YARN.
    BaseHook.get_connection(settings["connection"])


settings = read_settings()
date = batch_date(settings["lag_days"])

with DAG(
    dag_id=settings["dag_id"],
    doc_md=__doc__,
    schedule=settings["schedule"],
    start_date=midnight(settings["start_date"]),
    end_date=midnight(settings["end_date"]),
    catchup=settings["catchup"],
    max_active_runs=1,  # each candidate builds on the model that the run before it published
    default_args={"retries": settings["retries"], "retry_delay": timedelta(minutes=5)},
) as dag:
    tasks = [
        SparkSubmitOperator(
            task_id=step,
            name=f"{settings['dag_id']}-{step}",
            conn_id=settings["connection"],
            application=str(JOBS / "nightly.py"),
            application_args=[step, "--conf", str(JOB_FILE), "--date", date],
            py_files=settings["py_files"],
            conf=settings["spark"],
            # A backfill ignores max_active_runs, and two writers are not safe on an object store.
            max_active_tis_per_dag=1 if step == "publish" else None,
            pre_execute=require_connection,
        )
        for step in ("check", "candidate", "gate", "publish", "score")
    ]
    for earlier, later in pairwise(tasks):
        earlier >> later
