"""From people's own files to words with times: corpora, lexicons, models and the Recognizer."""
