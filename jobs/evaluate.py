"""spark-submit jobs/evaluate.py, followed by the arguments of 'hanova evaluate'."""

import sys

from hanova_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
