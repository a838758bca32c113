"""The forms in which the estimators take field data."""
