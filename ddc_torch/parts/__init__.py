"""What a model is declared from: state variables, the grid, formulas and restrictions."""
