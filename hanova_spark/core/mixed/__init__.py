"""The mixed model: one variance for each term, by REML. Start at ``equations.py``."""
