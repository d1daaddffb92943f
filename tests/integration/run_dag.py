"""Run in Airflow's own environment: tests the DAG for some dates, and writes each run's states."""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path

from hanova_dag import dag

if __name__ == "__main__":
    states = {}
    for day in sys.argv[2:]:
        run = dag.test(logical_date=datetime.fromisoformat(day).replace(tzinfo=UTC))
        tasks = {task.task_id: str(task.state) for task in run.get_task_instances()}
        states[day] = {"run": str(run.state), **tasks}
    Path(sys.argv[1]).write_text(json.dumps(states))
