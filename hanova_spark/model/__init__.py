"""The fitted model: making one, asking it questions, and its saved format."""
