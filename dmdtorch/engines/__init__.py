"""Who runs the rounds. Every engine runs the same `Round`."""
