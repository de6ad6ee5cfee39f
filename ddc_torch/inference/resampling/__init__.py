"""The bootstrap, and tests that draw new panels from a fitted model."""
