"""Programs that use the library on real data. Run them as `python -m examples.NAME`."""
