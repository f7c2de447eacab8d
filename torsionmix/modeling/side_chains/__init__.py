"""The prediction of side chains."""
