"""A table in this process or on Spark: labels, numbers, joins and pooling."""
