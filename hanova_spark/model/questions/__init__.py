"""What a model is asked: predictions, intervals, rankings, errors and encodings."""
