"""Checks that the data determine the types and the parameters."""
