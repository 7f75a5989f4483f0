"""Graphs, alignment and lattice decoding."""
