"""From what a user passes as y to `Observations`: a fit's, later days', or a portfolio's."""
