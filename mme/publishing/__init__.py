"""What an evaluation centre does with finished runs: compare them, and deregress their proofs."""
