"""Plain arguments and tables, which the kernel takes as well as `sample`."""
