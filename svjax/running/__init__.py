"""The driver that runs any model: chunks, threads, devices and checkpoints."""
