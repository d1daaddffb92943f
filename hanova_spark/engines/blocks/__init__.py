"""The blocks engine, whose packed cells live on Spark's executors."""
