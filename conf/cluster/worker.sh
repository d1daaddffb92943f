#!/usr/bin/env bash
# Runs a standalone Spark worker, from the pyspark wheel, in the foreground.
set -euo pipefail
exec spark-class org.apache.spark.deploy.worker.Worker \
  --host "${SPARK_HOST:-127.0.0.1}" --webui-port "${SPARK_UI_PORT:-8081}" \
  --cores "${WORKER_CORES:-1}" --memory "${WORKER_MEMORY:-2g}" \
  --work-dir "${WORKER_DIR:-/tmp/spark-worker}" "${SPARK_MASTER_URL:?name the master}"
