"""The loop, its state and checkpoints, held-out control, and the passes and steps."""
