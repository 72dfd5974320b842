"""What every layer stands on: arrays, devices, options and levels."""
