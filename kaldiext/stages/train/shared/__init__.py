"""The options and helpers that the discriminative training stages share."""
