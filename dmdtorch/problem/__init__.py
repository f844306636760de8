"""`Game`, and the machinery that places it on a device and checks it."""
