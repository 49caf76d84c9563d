"""What the benchmarks share: timing, problems and peers."""
