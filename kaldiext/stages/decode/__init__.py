"""Stages that decode, rescore and combine."""
