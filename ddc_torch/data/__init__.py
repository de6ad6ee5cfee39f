"""Panels: reading, checking, reducing and simulating them."""

from ddc_torch import lazy

lazy.offer(__name__)
