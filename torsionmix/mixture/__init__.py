"""The estimator: EM loop, E-step sums, M-step, start, choice of size and model files."""
