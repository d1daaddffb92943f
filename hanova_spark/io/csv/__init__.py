"""CSV as people save it, read in this process and on Spark."""
