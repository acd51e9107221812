"""The studies behind docs/validation.md. Run each with `python -m benchmarks.evidence.NAME`."""
