"""Speed and error beside peers, in one run: `python -m benchmarks`. See docs/benchmarks.md."""
