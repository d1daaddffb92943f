"""One variance for each term, by restricted maximum likelihood. Start at ``mixed.py``."""
