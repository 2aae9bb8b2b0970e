"""What every run stands on: compiled kernels, threads, memory and the log of the run."""
