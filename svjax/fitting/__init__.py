"""`sample`, and the fit that it gives."""
