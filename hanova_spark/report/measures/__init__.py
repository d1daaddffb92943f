"""The figures behind the charts. Each is aggregated where the model lives, and is small."""
