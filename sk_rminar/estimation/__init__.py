"""The estimation engine: arrays in, arrays out. Private."""
