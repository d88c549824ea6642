"""The moves that work on the normals behind the path, and what they share."""
