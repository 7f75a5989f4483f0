import os
import sys

# `python -m` looks in the current folder first, where a recipe's random.py would replace Python's.
if sys.path and sys.path[0] == os.getcwd():
    del sys.path[0]

from kaldiext.cli.main import run

run()
