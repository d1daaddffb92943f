"""spark-submit jobs/update.py, followed by the arguments of 'hanova update'."""

import sys

from hanova_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["update", *sys.argv[1:]]))
