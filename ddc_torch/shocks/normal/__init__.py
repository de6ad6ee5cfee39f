"""Jointly normal shocks and wage offers: the family, and the rules that integrate over it."""
