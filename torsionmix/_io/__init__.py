"""Reading and writing files: compression, whole outputs, and the envelope of saved models."""
