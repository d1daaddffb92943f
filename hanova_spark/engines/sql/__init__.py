"""The sql engine, whose cells and coefficients are DataFrames."""
