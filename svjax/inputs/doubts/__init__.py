"""What may be amiss in data that can still be used."""
