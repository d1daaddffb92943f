"""Frames and expressions on Spark, with no Python on the executors."""
