"""Checks for missing rows and coded values in the panel that bias the estimate."""
