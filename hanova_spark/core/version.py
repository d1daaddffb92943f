"""The release, which a saved model records."""

VERSION = "0.1.0"
