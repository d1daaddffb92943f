import sys

from hanova_spark.cli.main import main

sys.exit(main())
