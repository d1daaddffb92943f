"""Everything about a fitted model but its tables, with one kind of summary for each method."""
