"""Stages that search the training data: alignments, denominator lattices and word times."""
