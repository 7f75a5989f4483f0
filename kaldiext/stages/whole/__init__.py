"""The whole recipe in three commands: train, transcribe and align."""
