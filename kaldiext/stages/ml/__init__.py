"""Stages that train the ML system, from a flat start to SAT."""
