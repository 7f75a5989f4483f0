"""fMLLR, MLLR and HLDA: their statistics, their updates and the speakers' transforms."""
