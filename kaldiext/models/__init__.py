"""Diagonal and SPAM mixtures, their statistics and their updates (ML, MAP and EBW)."""
