"""What a mixture says about the frames of a simulation."""
