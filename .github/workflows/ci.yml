name: CI
on: [push, pull_request]
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      # As root, so that the tests can start their own Slurm.
      - run: sudo --preserve-env=PATH .ci/run
