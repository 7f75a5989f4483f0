"""The measurements in docs/. Each module runs as `python -m benchmarks.<name> --help`."""
