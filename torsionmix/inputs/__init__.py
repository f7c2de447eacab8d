"""Read any mix of structures, trajectories and tables as rows of angles, with their weights."""
