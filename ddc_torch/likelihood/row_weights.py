"""SHIM"""


def row_weights(mixture):
    return mixture.e_step.row_weights()
