"""Checks of a panel against a model, made before anything is estimated."""
