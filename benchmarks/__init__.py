"""Speed, scale and calibration. ``python -m benchmarks`` runs the timings."""
