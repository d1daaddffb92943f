"""python -m benchmarks [--quick] [NAME ...]

Each benchmark runs in a process of its own, prints its figures and saves them under results/.
"""

import argparse
import os
import subprocess
import sys

NAMES = (
    "speed",
    "shapes",
    "first_run",
    "scale",
    "sizing",
    "cost",
    "peers",
    "mixed",
    "rates",
    "ordered",
    "amounts",
    "trend_coverage",
    "survey_weights",
    "encoders",
    "accuracy",
    "lopsided",
    "simulations",
    "comparisons",
    "finding_order",
    "report",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)} (default: all)")
parser.add_argument("--quick", action="store_true", help="tables a fiftieth of the size")
args = parser.parse_args()
for name in args.names or (NAMES[:2] if args.quick else NAMES):
    environment = os.environ | {"HANOVA_BENCH_QUICK": "1" if args.quick else ""}
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment, check=True)
