"""The observations as the likelihood reads them: their rows, weights and places on the grid."""
