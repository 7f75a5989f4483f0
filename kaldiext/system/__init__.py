"""The values that recognition and training work on: a system, a lang and a trained model."""
