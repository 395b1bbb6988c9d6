"""Scanners' raw data. Each format lists its readouts; `on_grid` and `off_grid` make a scan."""
