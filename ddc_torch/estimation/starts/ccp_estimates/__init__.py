"""Starts that first estimate conditional choice probabilities from the data, and then θ."""
