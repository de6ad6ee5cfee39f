"""Panels of anonymous firms: reading them from counts or from firms' rows, checking and writing."""
