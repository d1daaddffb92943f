"""Run in Airflow's own environment. The DAG's timetable gives the runs, as for the scheduler.

run_dag.py next FILE    writes when the next run starts, and the date that each task reads
run_dag.py all FILE     runs every run, and writes its states under the date that it reads
"""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

from airflow.sdk.execution_time import macros
from airflow.serialization.encoders import coerce_to_core_timetable
from airflow.timetables.base import TimeRestriction
from hanova_dag import dag


def scheduled_runs():
    timetable, run = coerce_to_core_timetable(dag.timetable), None
    limits = TimeRestriction(dag.start_date, dag.end_date, dag.catchup)
    while run := timetable.next_dagrun_info(
        last_automated_data_interval=run and run.data_interval, restriction=limits
    ):
        yield run


def dates_read(run):
    dag_run = SimpleNamespace(logical_date=run.logical_date, run_after=run.run_after)
    context = {"dag_run": dag_run, "macros": macros}
    return [task.render_template(task.application_args, context)[-1] for task in dag.tasks]


if __name__ == "__main__":
    found = {}
    if sys.argv[1] == "next":
        run = next(scheduled_runs())
        found = {"starts": run.run_after.isoformat(), "reads": dates_read(run)}
    else:
        for run in scheduled_runs():
            day, ran = dates_read(run)[0], dag.test(logical_date=run.logical_date)
            tasks = {task.task_id: str(task.state) for task in ran.get_task_instances()}
            found[day] = {"run": str(ran.state), **tasks}
    Path(sys.argv[2]).write_text(json.dumps(found))
