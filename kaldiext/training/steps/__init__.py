"""The steps that a stage can give the loop, in a module for each method."""
