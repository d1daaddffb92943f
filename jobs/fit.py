"""spark-submit jobs/fit.py, followed by the arguments of 'hanova fit'."""

import sys

from hanova_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
