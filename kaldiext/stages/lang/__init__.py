"""Stages that make lang and dict folders."""
