"""Stages that make and measure language models."""
