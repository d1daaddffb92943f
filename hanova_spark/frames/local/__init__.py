"""Frames and expressions in this process, on Arrow and NumPy."""
