"""Many runs: batches of jobs on any executor, and validation as a batch."""
