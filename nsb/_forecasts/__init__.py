"""What a bridge says of the future of particles that are alive now."""
