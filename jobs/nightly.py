"""spark-submit jobs/nightly.py, followed by the arguments of 'hanova nightly'."""

import sys

from hanova_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["nightly", *sys.argv[1:]]))
