"""Where the cells live during a fit, and the two kinds of frame: in this process and on Spark."""
