"""Reading price files: bytes to cells, cells to dates and numbers, and those to a table."""
