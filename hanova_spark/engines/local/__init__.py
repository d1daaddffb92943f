"""Frames and expressions in this process, with NumPy and Arrow."""
