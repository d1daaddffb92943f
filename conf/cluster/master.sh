#!/usr/bin/env bash
# Runs a standalone Spark master, from the pyspark wheel, in the foreground.
set -euo pipefail
exec spark-class org.apache.spark.deploy.master.Master \
  --host "${SPARK_HOST:-127.0.0.1}" --port "${SPARK_PORT:-7077}" --webui-port "${SPARK_UI_PORT:-8080}"
