"""A user's formulas for the flow utility and the outcomes, evaluated on the grid."""
