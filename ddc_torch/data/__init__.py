"""Panels: reading, checking, reducing and simulating them."""
