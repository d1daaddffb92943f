"""Signs that a weight or an offset is on the wrong scale, or that a few numbers are extreme.

Under a link, a weight and an offset say how much a row knows, so their scale sets every shrinkage
and interval.
"""
