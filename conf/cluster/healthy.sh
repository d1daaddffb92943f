#!/usr/bin/env bash
# Succeeds if the master here is alive, or the worker here has registered with its master.
set -euo pipefail
status=$(curl --silent --fail --noproxy '*' --max-time 5 \
  "http://${SPARK_HOST:-127.0.0.1}:${SPARK_UI_PORT:?name the port}/json/")
grep -Eq '"status" *: *"ALIVE"|"masterurl" *: *"spark:' <<<"$status"
