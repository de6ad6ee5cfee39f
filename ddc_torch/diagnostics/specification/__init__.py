"""Checks that the model, at the estimate, is the one that its author meant."""
