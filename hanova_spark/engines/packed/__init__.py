"""Cells packed into blocks of integer arrays: what the memory and blocks engines share."""
