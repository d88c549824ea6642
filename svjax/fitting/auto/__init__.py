"""The mean and the parts of an SV model, chosen from the data before any sampling."""
