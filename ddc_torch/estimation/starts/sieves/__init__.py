"""Starts from flexible mixtures of logits, on a basis or on a neural network."""
