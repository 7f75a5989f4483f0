"""CMVN, deltas and splicing, and what all feature transforms share."""
