"""Stages that prepare input for others: graphs, transformed features and selected data."""
