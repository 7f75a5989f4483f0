"""Finding all the audio in a file, and what it lacks, before libsndfile decodes it.

libsndfile trusts a header's length, guesses one where there is none, stops at the end of the first
of several joined files, and passes over damage. All of that would shorten a recording in silence.
"""
