"""Stages that compute features from audio."""
