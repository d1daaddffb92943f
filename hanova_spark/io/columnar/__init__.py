"""Files that hold their columns' types: Parquet, ORC, JSON Lines and Delta Lake."""
