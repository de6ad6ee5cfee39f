"""The sum over all that a panel does not show: gaps, empty cells, true choices and hidden stocks.

A *lattice* is a graph whose paths are the ways to complete the data. Each edge is a choice, one
variable's move or a first state, and carries one *factor* of the likelihood. A *segment* is a
stretch of a unit's periods between two known states. Segments share their nodes for as long as
their data agree, so all gaps that begin alike cost one forward pass.
"""
