"""Stages: experiment folders in, an experiment folder out."""
