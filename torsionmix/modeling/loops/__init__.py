"""The blind search for loops and tails."""
