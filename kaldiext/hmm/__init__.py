"""Topologies, transitions and decision trees."""
