"""Stages that train models and transforms."""
