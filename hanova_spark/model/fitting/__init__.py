"""From a user's table to a model. Start at ``training.py``."""
