"""One iteration of EM-NPL(q), which a run repeats. Begin with `step.py`."""
