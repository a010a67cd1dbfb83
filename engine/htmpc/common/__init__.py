"""What every layer uses, and that knows nothing of control: arrays, files, limits, progress and time."""
