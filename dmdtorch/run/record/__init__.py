"""What a run leaves behind: its result, folder, checkpoints, logs and figures."""
