"""Species sampling: what a prior predicts from the counts of the species seen."""
