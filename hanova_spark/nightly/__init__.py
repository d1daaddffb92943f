"""The nightly pipeline: check, candidate, gate, publish and score."""
