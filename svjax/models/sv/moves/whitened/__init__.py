"""The moves that work on the noise behind the path, and what they share."""
