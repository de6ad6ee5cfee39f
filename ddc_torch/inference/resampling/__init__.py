"""Inference by estimating again on drawn panels: the bootstrap, and the test of types."""
