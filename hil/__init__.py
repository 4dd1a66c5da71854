"""A simulator that stands in for the drives, the encoders and the wire."""
