"""spark-submit jobs/predict.py, followed by the arguments of 'hanova predict'."""

import sys

from hanova_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
