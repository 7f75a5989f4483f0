"""Stages that write data folders."""
