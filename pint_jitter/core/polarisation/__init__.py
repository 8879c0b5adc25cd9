"""Jones matrices, for training and for timing."""
