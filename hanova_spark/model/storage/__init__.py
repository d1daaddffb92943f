"""Saving a model, and keeping its versions."""
