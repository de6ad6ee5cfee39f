"""Continuous state variables: their laws, and the points and the basis that stand in for a grid."""
