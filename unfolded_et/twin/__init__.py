"""The electromagnetic twin: predict, measure, correct, store, query."""
