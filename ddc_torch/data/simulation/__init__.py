"""Panels that are drawn from a solved model."""
