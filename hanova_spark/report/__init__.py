"""A model as charts: ``measures`` aggregates its tables, ``charts`` draws, ``page`` lays out.

Start at ``document.py``. Only ``charts`` and ``page`` need plotly.
"""
