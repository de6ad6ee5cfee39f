"""Checks that the estimator reached the estimate that it was looking for."""
