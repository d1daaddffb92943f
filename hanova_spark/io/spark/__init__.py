"""Spark's readers and writers, made independent of a site's settings and storage."""
