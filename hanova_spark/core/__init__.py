"""The method, written once against the protocols in protocol.py. Nothing here imports Spark."""
