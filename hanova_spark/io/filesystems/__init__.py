"""Paths, and the few operations on files that safe saving needs. Start at ``opening.py``."""
